"""A run's folder and its checkpoints, so that it resumes as itself and disturbs no other."""

import contextlib
import errno
import io
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from .._adapters.nets import contract_of, weight_shapes
from .._io.files import FileError, PathLike, Results, cause_of, prepare_folder, write_file
from .._io.terminal import say

CHECKPOINT_VERSION = 2
# Where the optimiser keeps each setting: its group, and its key there.
_RATES = {
    "learning_rate": (0, "initial_lr"),
    "weight_decay": (0, "weight_decay"),
    "probe_learning_rate": (2, "initial_lr"),
    "encoder_learning_rate": (3, "initial_lr"),
}
_FINE_TUNE = (
    "To start from its weights instead, replace --ckpt_path by --finetune RUN/model.safetensors "
    "--trainer.default_root_dir NEW_FOLDER"
)


def header_of(checkpoint: dict[str, Any]) -> dict[str, Any]:
    header = checkpoint["lmm_torch"]
    if header["format_version"] > CHECKPOINT_VERSION:
        raise ValueError("the checkpoint was written by a newer lmm_torch; upgrade to resume")
    return {"data": None} | header if header["format_version"] == 1 else header


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # Unpickling raises all kinds of errors.
        cause = cause_of(error) if isinstance(error, OSError) else "damaged, or not written by fit"
        raise FileError(path, f"cannot resume from it: {cause}") from error
    if not isinstance(checkpoint, dict) or "lmm_torch" not in checkpoint:
        raise FileError(path, "cannot resume from it: damaged, or not written by fit")
    return checkpoint


class DraftedCheckpointIO(TorchCheckpointIO):
    """Lightning's own drafts in the temporary folder, and may then have to copy over the target."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_file(path, buffer.getvalue())


def _changes_of_data(checkpoint: dict[str, Any], data: dict[str, str] | None) -> list[str]:
    stored = header_of(checkpoint)["data"]
    if data is None:
        return []
    if stored is None:
        warnings.warn(
            "the checkpoint does not record its data; it is taken to be the same", stacklevel=1
        )
        return []
    return [f"its {name} were others" for name, value in stored.items() if data[name] != value]


def _changes_of_shape(checkpoint: dict[str, Any], task: Any) -> list[str]:
    if weight_shapes(checkpoint["state_dict"]) != weight_shapes(task.state_dict()):
        return ["its net had another shape, as after a class was added"]
    return []


def _changes_of_rates(checkpoint: dict[str, Any], task: Any) -> list[str]:
    if not checkpoint.get("optimizer_states"):
        return []
    groups = dict(enumerate(checkpoint["optimizer_states"][0]["param_groups"]))
    changes = []
    for name, (group, key) in _RATES.items():
        if name == "encoder_learning_rate" and contract_of(task.net).encoder is None:
            continue
        before = groups.get(group, {}).get(key)
        now = getattr(task, name)
        if before != now:
            changes.append(f"its {name} was {before}, not {now}")
    return changes


def check_resumable(checkpoint: dict[str, Any], task: Any, data: dict[str, str] | None) -> None:
    """The optimiser's state would overrule new rates, and the best score would be of other data."""
    changes = _changes_of_data(checkpoint, data)
    changes += _changes_of_shape(checkpoint, task)
    changes += _changes_of_rates(checkpoint, task)
    if changes:
        raise ValueError(f"the run cannot resume: {'; '.join(changes)}. {_FINE_TUNE}")


_ELSEWHERE = "give another --trainer.default_root_dir"


class RunFolder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.checkpoint = self.path / "last.ckpt"
        self.model = self.path / "model.safetensors"
        self._written: list[Path] = []

    @property
    def holds_a_run(self) -> bool:
        return self.checkpoint.exists() or self.model.exists()

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """The system frees the lock if the process is killed."""
        is_new = not self.path.exists()
        prepare_folder(self.path)
        lock = filelock.FileLock(self.path / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise FileError(self.path, f"another run is using it; {_ELSEWHERE}") from None
        try:
            yield
        finally:
            lock.release()
            config = self.path / "config.yaml"
            if config in self._written and not self.holds_a_run:
                config.unlink()  # It would pass for that of the next run here.
            if is_new and {path.name for path in self.path.iterdir()} <= {".lock"}:
                with contextlib.suppress(OSError):
                    Path(lock.lock_file).unlink(missing_ok=True)
                    self.path.rmdir()

    def resume_point(self, asked: PathLike | None) -> Path | None:
        """The checkpoint that ``asked`` names, or None if the run is to start from nothing."""
        if asked is None:
            return None
        if asked != "last":
            return Path(asked)
        return self.checkpoint if self.checkpoint.exists() else None

    def check_start(self, asked: PathLike | None) -> None:
        """Refuse a run from nothing that would replace another."""
        if asked is None and self.holds_a_run:
            raise FileError(
                self.path,
                f"it already holds a run; add --ckpt_path last to resume it, or {_ELSEWHERE}",
            )
        if asked == "last" and not self.checkpoint.exists():
            if self.model.exists():
                raise FileError(
                    self.path,
                    f"it holds a model but no {self.checkpoint.name} to resume from; {_ELSEWHERE}, "
                    f"perhaps with --finetune {self.model}",
                )
            say(f"{self.checkpoint} does not exist yet; starting from the beginning")

    def write(self, name: str, content: bytes) -> Path:
        """Another file of this name is kept, and ours goes beside it."""
        usual = self.path / name
        is_new = not usual.exists()
        target = Results().write_beside(usual, content, "run")
        if is_new:
            self._written.append(target)
        if target != usual:
            say(f"{usual} is kept as it is; this run's is {target}")
        return target

    def _log_file(self) -> Path:
        """The one that the logger wrote to last."""
        logs = [*self.path.glob("events.out.tfevents.*"), *self.path.glob("hparams.yaml")]
        return max(
            logs, key=lambda log: (not log.stat().st_size, log.stat().st_mtime), default=self.path
        )

    @contextlib.contextmanager
    def naming_a_full_disk(self) -> Iterator[None]:
        """The logger's error names no file, and its thread would print a traceback first."""
        usual_hook = threading.excepthook

        def hook(failure: Any) -> None:
            if not _is_out_of_space(failure.exc_value):
                usual_hook(failure)

        threading.excepthook = hook
        try:
            yield
        except OSError as error:
            if not _is_out_of_space(error):
                raise
            path = error.filename or self._log_file()
            raise FileError(path, f"cannot be written ({cause_of(error)})") from error
        finally:
            threading.excepthook = usual_hook


def _is_out_of_space(error: BaseException | None) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
