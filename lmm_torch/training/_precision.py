"""The precision that suits the device which a run will use."""

import warnings
from typing import Any

import torch

from .._kernels.dispatch.modes import cpu_has_bfloat16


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
