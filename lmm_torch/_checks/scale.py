"""Refuse a picture where grey levels are due. Taken for those, it would lose its invariance."""

import torch
from torch import Tensor

from .._kernels.dispatch import modes
from .arguments import may_read

DEFAULT_M = 256


def scale_error(name: str, got: str) -> ValueError:
    return ValueError(
        f"{name} takes grey levels, from 0 for white to 255 for black, but got {got}. Put a "
        "picture through nn.ToLIP() or lip.from_image first; or pass M=math.inf for classical "
        "morphology, or M=256 if these are grey levels"
    )


def refuse_bytes(f: Tensor, name: str) -> None:
    if f.dtype in (torch.uint8, torch.uint16):
        raise scale_error(name, str(f.dtype).removeprefix("torch."))


def is_like_an_image(f: Tensor) -> Tensor:
    """Whether floats lie in ``[0, 1]`` with fractions among them, which a white page has not."""
    low, high = f.detach().aminmax()
    return (low >= 0) & (high <= 1) & (f.detach().frac().amax() > 0)


def _starts_like_an_image(f: Tensor) -> bool:
    """Two pixels settle most grey levels, in less time than a small filter takes."""
    if f.itemsize <= 2 or not modes.is_plain(f):
        return True
    pixels = f.numpy(force=True)
    return 0 <= pixels.item(0) <= 1 and 0 <= pixels.item(pixels.size // 2) <= 1


def bound_for(M: float | None, f: Tensor, name: str = "this operator") -> float:
    """``M``, or the default if ``f`` may be grey levels."""
    if M is not None:
        return M
    refuse_bytes(f, name)
    may_look = f.is_floating_point() and f.numel() and may_read(f)
    if may_look and _starts_like_an_image(f) and is_like_an_image(f):
        raise scale_error(name, "floats in [0, 1]")
    return DEFAULT_M
