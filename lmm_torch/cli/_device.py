"""``--device``."""

import textwrap

import torch


def _best() -> str:
    if torch.cuda.is_available():
        return "cuda"
    try:
        # A virtual Mac offers a GPU on which nothing can be allocated.
        return torch.zeros(1, device="mps").device.type if torch.mps.is_available() else "cpu"
    except RuntimeError:
        return "cpu"


def device_for(name: str | None) -> torch.device:
    """By default a GPU, if there is one."""
    if name is None or name == "auto":
        name = _best()
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = textwrap.shorten(str(error).splitlines()[0], 160)
        raise ValueError(f"--device {name} cannot be used: {cause}") from error
    return device
