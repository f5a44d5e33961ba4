"""Warnings for valid arguments that mean something else here than in other libraries."""

import inspect
import os
import warnings

import torch
from torch import Tensor

from .._kernels import EXACT_IN_FLOAT32
from .._kernels.dispatch import modes
from .arguments import may_read

_OUR_FOLDERS = tuple(
    os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__)
)
_KNOWN = "_lmm_torch_heights"


class MorphologyWarning(UserWarning):
    """An argument is valid, but probably does not mean what was intended."""


def warn(message: str) -> None:
    """Point at the caller's own line, which Python then reports once."""
    if modes.is_traced():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_OUR_FOLDERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, MorphologyWarning, level)


def known_heights(b: Tensor) -> Tensor:
    """Mark a probe that we made, whose ones and zeros are meant as heights."""
    if not modes.is_traced():
        setattr(b, _KNOWN, True)
    return b


def warn_of_footprint(b: Tensor, name: str) -> None:
    if b.dtype == torch.bool or b.requires_grad or not may_read(b) or hasattr(b, _KNOWN):
        return
    # One look settles most probes, in less time than a small filter takes.
    if b.is_cpu and b.itemsize > 2 and b.numel() and b.numpy(force=True).item(0) not in (0, 1):
        return
    if ((b == 0) | (b == 1)).all() and b.any() and not isinstance(b, torch.nn.Parameter):
        warn(
            f"{name} holds only ones and zeros, which are taken as heights, and every point of it "
            f"counts; for a footprint, pass {name}.bool()"
        )


def warn_of_lost_digits(f: Tensor, dtype: torch.dtype) -> None:
    if f.is_floating_point() or f.itemsize < 4 or not f.numel() or not may_read(f):
        return
    exact = EXACT_IN_FLOAT32 if dtype == torch.float32 else 2 / torch.finfo(dtype).eps
    if f.double().abs().max() >= exact and (f.to(dtype).to(f.dtype) != f).any():
        warn(
            f"f holds integers that lose digits as {dtype}; with a bool footprint pass "
            f"dtype={f.dtype}, and otherwise f.double()"
        )
