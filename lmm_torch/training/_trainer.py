"""Lightning's trainer and its precision, as ``fit`` sets them up."""

import datetime
import re
import warnings
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from .._kernels.dispatch.modes import cpu_has_bfloat16
from ._runs import DraftedCheckpointIO, RunFolder


def precision_for(accelerator: object) -> str:
    """``accelerator`` is the setting of Lightning's trainer."""
    is_any_gpu = accelerator in ("auto", "gpu")
    if accelerator == "cuda" or (is_any_gpu and torch.cuda.is_available()):
        has_bfloat16 = torch.cuda.is_available() and torch.cuda.is_bf16_supported(False)
        return "bf16-mixed" if has_bfloat16 else "16-mixed"
    is_cpu = accelerator == "cpu" or (accelerator == "auto" and not torch.mps.is_available())
    return "bf16-mixed" if is_cpu and cpu_has_bfloat16() else "32-true"


def warn_if_slow(trainer: Any) -> None:
    is_cpu = trainer.strategy.root_device.type == "cpu"
    if is_cpu and str(trainer.precision).startswith("bf16") and not cpu_has_bfloat16():
        warnings.warn(
            "this CPU has no instructions for bfloat16, which is then many times slower; give "
            "--trainer.precision auto",
            stacklevel=1,
        )


TRAINER_DEFAULTS = {"max_epochs": 10, "num_sanity_val_steps": 0}


def _duration(given: Any) -> Any:
    """Lightning takes a timedelta, its arguments, or ``DD:HH:MM:SS``, and nothing shorter."""
    if given is None or isinstance(given, (dict, datetime.timedelta)):
        return given
    text = str(given).strip()
    if re.fullmatch(r"\d{1,9}(\.\d*)?", text):
        return datetime.timedelta(seconds=float(text))
    clock = re.fullmatch(r"(?:(\d{1,6}):)?(\d{1,6}):(\d{1,9}):(\d{1,9})", text)
    if clock is None:
        raise ValueError(f"max_time must be seconds, HH:MM:SS or DD:HH:MM:SS; got {given!r}")
    days, hours, minutes, seconds = map(int, clock.groups("0"))
    return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list) else [given]


def make_trainer(options: dict[str, Any], folder: RunFolder, callbacks: list[Callback]) -> Trainer:
    """``options`` are the user's arguments of ``Trainer``, and ``callbacks`` join theirs."""
    options = {**TRAINER_DEFAULTS, **options, "default_root_dir": folder.path}
    options["max_time"] = _duration(options.get("max_time"))
    if options.get("precision") == "auto":
        options["precision"] = precision_for(options.get("accelerator", "auto"))
    if options.get("logger") in (None, True):
        options["logger"] = TensorBoardLogger(folder.path, "", "", default_hp_metric=False)

    callbacks = [*_as_list(options.get("callbacks")), *callbacks]
    if options.get("enable_checkpointing") is not False:
        stem = folder.checkpoint.stem
        callbacks.append(
            ModelCheckpoint(
                folder.path, stem, enable_version_counter=False, save_on_train_epoch_end=True
            )
        )
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.get("enable_progress_bar") is not False and not has_bar:
        callbacks.append(TQDMProgressBar(refresh_rate=10))
    options["callbacks"] = callbacks

    plugins = _as_list(options.get("plugins"))
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(DraftedCheckpointIO())
    options["plugins"] = plugins

    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, RuntimeError) as error:
        raise ValueError(f"the trainer cannot be set up: {error}") from error
    warn_if_slow(trainer)
    return trainer
