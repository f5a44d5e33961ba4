"""What a checkpoint says of its run, so that it resumes as that run and no other."""

import io
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from .._adapters.nets import contract_of, weight_shapes
from .._io.files import FileError, cause_of, write_file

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
