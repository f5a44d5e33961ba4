"""What a checkpoint says of its run, so that it resumes as that run and no other."""

import warnings
from typing import Any

CHECKPOINT_VERSION = 2
# Where the optimiser keeps each setting: its group, and its key there.
_RATES = {
    "learning_rate": (0, "initial_lr"),
    "weight_decay": (0, "weight_decay"),
    "probe_learning_rate": (2, "initial_lr"),
    "encoder_learning_rate": (3, "initial_lr"),
}
FINE_TUNE = (
    "To start from its weights instead, replace --ckpt_path by --finetune RUN/model.safetensors "
    "--trainer.default_root_dir NEW_FOLDER"
)


def header_of(checkpoint: dict[str, Any]) -> dict[str, Any]:
    header = checkpoint["lmm_torch"]
    if header["format_version"] > CHECKPOINT_VERSION:
        raise ValueError("the checkpoint was written by a newer lmm_torch; upgrade to resume")
    return {"data": None} | header if header["format_version"] == 1 else header


def _changes(checkpoint: dict[str, Any], task: Any, data: dict[str, str] | None) -> list[str]:
    changes, known = [], header_of(checkpoint)["data"]
    if data is not None and known is None:
        warnings.warn(
            "the checkpoint does not record its data; it is taken to be the same", stacklevel=1
        )
    for name, value in known.items() if known and data else ():
        changes += [f"its {name} were others"] * (data is not None and data[name] != value)
    stored, own = checkpoint["state_dict"], task.state_dict()
    weights = [key for key in own.keys() & stored.keys() if not key.endswith("_extra_state")]
    if own.keys() != stored.keys() or any(own[key].shape != stored[key].shape for key in weights):
        changes.append("its net had another shape, as after a class was added")
    for state in checkpoint.get("optimizer_states", [])[:1]:
        groups = dict(enumerate(state["param_groups"]))
        for name, (group, key) in _RATES.items():
            before, now = groups.get(group, {}).get(key), getattr(task, name)
            is_used = name != "encoder_learning_rate" or hasattr(task.net, "encoder")
            changes += [f"its {name} was {before}, not {now}"] * (is_used and before != now)
    return changes


def check_resumable(checkpoint: dict[str, Any], task: Any, data: dict[str, str] | None) -> None:
    """The optimiser's state would overrule new rates, and the best score would be of other data."""
    if changes := _changes(checkpoint, task, data):
        raise ValueError(f"the run cannot resume: {'; '.join(changes)}. {FINE_TUNE}")
