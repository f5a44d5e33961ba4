"""Errors for wrong arguments, and warnings for doubtful ones.

Unless asked to, they never make the host wait for a device.
"""

import importlib.util
import inspect
import math
import numbers
import operator
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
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


def check_bound(M: float) -> None:
    if isinstance(M, bool) or not isinstance(M, numbers.Real) or not M > 0:
        raise ValueError(f"M must be a positive number or math.inf, got {M!r}")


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


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_tensor(value: Any, name: str) -> None:
    if not isinstance(value, Tensor):
        advice = ""
        if hasattr(value, "__array__"):
            advice = f"; pass torch.as_tensor({name})"
            if set(np.unique(value).tolist()) <= {0, 1}:
                advice += ".bool() for a footprint or a mask"
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}{advice}")
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")


def integer(value: Any, name: str, least: int) -> int:
    if type(value) is not int and isinstance(value, numbers.Integral) and value is not True:
        value = operator.index(value)
    if type(value) not in (int, torch.SymInt) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return value


def per_axis(value: Any, name: str, axes: int, least: int) -> tuple[int, ...]:
    """Read an int, or one int per axis."""
    if type(value) is int and value >= least:
        return (value,) * axes
    if not isinstance(value, (tuple, list)):
        return (integer(value, name, least),) * axes
    if len(value) != axes:
        raise ValueError(
            f"{name} must be an integer or {axes} of them, one per axis; got {value!r}"
        )
    return tuple([integer(entry, name, least) for entry in value])


def kernel_shape(size: Any, name: str) -> tuple[int, ...]:
    """Read a size: an int means a 2-D square."""
    axes = len(size) if isinstance(size, (tuple, list)) else 2
    if not 1 <= axes <= 3:
        raise ValueError(f"{name} must be an integer (2-D) or 1 to 3 integers, got {size!r}")
    return per_axis(size, name, axes, 1)


def check_temperature(temperature: float) -> None:
    if not isinstance(temperature, numbers.Real) or not 0 <= temperature < math.inf:
        raise ValueError(f"temperature must be a finite number of at least 0, got {temperature!r}")


def check_tolerance(tolerance: float) -> None:
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance <= 1:
        raise ValueError(
            f"tolerance is the fraction of points kept, above 0 and at most 1; got {tolerance!r}"
        )


def check_strength(strength: float) -> None:
    if not 0 <= strength < 256:
        raise ValueError(f"strength must be at least 0 and below 256, got {strength!r}")


def check_diameter(diameter: float | None) -> None:
    if diameter is not None and not 16 <= diameter < 1e6:
        raise ValueError(f"the field of view's diameter must be 16 pixels or more, got {diameter}")


def check_zoom(zoom: float) -> None:
    if not 1 / 64 <= zoom <= 8:
        raise ValueError(f"zoom must lie between 1/64 and 8, got {zoom}")


def check_quantile(q: float) -> None:
    if isinstance(q, bool) or not isinstance(q, numbers.Real) or not 0 <= q <= 1:
        raise ValueError(f"q must be a number from 0 to 1, got {q!r}")


def check_fractions(**fractions: float) -> None:
    for name, fraction in fractions.items():
        if not 0 <= fraction <= 1:
            raise ValueError(f"{name} must be a fraction from 0 to 1, got {fraction}")


def refuse_bias(bias: bool) -> None:
    if bias:
        raise ValueError(
            "bias must be False: raising all the heights of a probe already raises its output"
        )


def check_dims(dims: int, f: Tensor, least: int = 1) -> None:
    if not least <= integer(dims, "dims", 1) <= min(f.dim(), 3):
        raise ValueError(
            f"dims must be {least} to 3, and no more than the image has; got {dims} for "
            f"{tuple(f.shape)}"
        )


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


_OUR_FOLDERS = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))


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


def require_extra(extra: str, task: str, *packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise ModuleNotFoundError(
                f'{task} needs {package}; install the {extra} extra: pip install ".[{extra}]" in '
                "the project's folder",
                name=package,
            )
