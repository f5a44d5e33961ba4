"""The folder of one run, which no other run may disturb."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from .._io.files import FileError, PathLike, Results, prepare_folder
from .._io.terminal import say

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
