"""Conditions on the values of tensors. Unless asked to, they never wait for a device."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from ._kernels.dispatch import modes

_is_strict: ContextVar[bool] = ContextVar("lmm_torch_strict", default=False)


@contextmanager
def strict_checks() -> Iterator[None]:
    """Inside this ``with`` block, values on a GPU are checked as those on the CPU always are.

    Each check then waits for the device, and raises ``ValueError``. Otherwise nothing waits, and a
    value out of range gives NaN in the outputs that it reaches. Compiled code is not affected.

    Examples:
        >>> with lmm_torch.strict_checks():
        ...     lip.add(torch.tensor(300.0), 1)
        Traceback (most recent call last):
        ValueError: f holds 300, which is above M=256...
    """
    token = _is_strict.set(True)
    try:
        yield
    finally:
        _is_strict.reset(token)


def may_read(tensor: Tensor) -> bool:
    """Whether a check may look at the values."""
    return modes.is_readable(tensor) or (modes.is_eager(tensor) and _is_strict.get())


def is_checked(tensor: Tensor) -> bool:
    """Whether ``require`` would do anything, so that its argument is worth computing."""
    return tensor.is_cpu or may_read(tensor)


def require(holds: Tensor, message: str) -> None:
    """Raise ValueError unless every element holds; in a CPU graph, assert it later.

    An assertion that fails on a GPU would destroy its context, so none is made there.
    """
    if not is_checked(holds) or modes.is_exporting_onnx():
        return
    if modes.is_traced():
        if not modes.is_transformed():
            torch._assert_async(holds.all(), message)
    elif not torch.func.debug_unwrap(holds).all():
        raise ValueError(message)


def required(values: Tensor, bad: Tensor, message: str) -> Tensor:
    """``require`` that nothing is bad. On a device, what is bad becomes NaN instead."""
    if is_checked(bad):
        require(~bad, message)
    return values if values.is_cpu else values.masked_fill(bad, math.nan)


def check_grey_levels(values: Tensor, M: float, name: str) -> None:
    if M == math.inf or values.numel() == 0 or not is_checked(values):
        return
    values = values.detach()
    advice = "pass a larger M, or M=math.inf for values with no upper bound"
    if not may_read(values):
        require(~(values > M), f"{name} holds a value above M; {advice}")
    elif not values.amax().item() <= M:
        above = values[values > M]  # None, if the maximum was NaN.
        if above.numel():
            highest = above.max().item()
            raise ValueError(f"{name} holds {highest:.9g}, which is above M={M:g}; {advice}")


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
