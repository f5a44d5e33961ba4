"""Errors for wrong arguments, and warnings for doubtful ones."""

import importlib.util
import inspect
import math
import numbers
import operator
import os
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._kernels.dispatch import modes

_MOST_POINTS = 2**26
_MOST_ORIENTATIONS = 1024


def check_bound(M: float) -> None:
    if isinstance(M, bool) or not isinstance(M, numbers.Real) or not M > 0:
        raise ValueError(f"M must be a positive number or math.inf, got {M!r}")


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


def integer(value: Any, name: str, least: int, most: int | None = None) -> int:
    if type(value) is not int and isinstance(value, numbers.Integral) and value is not True:
        value = operator.index(value)
    if type(value) not in (int, torch.SymInt) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    if most is not None and value > most:
        raise ValueError(f"{name} must be at most {most}, got {value}")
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
    shape = per_axis(size, name, axes, 1)
    check_points(math.prod(shape), name)
    return shape


def check_points(points: int, name: str) -> None:
    if points > _MOST_POINTS:
        raise ValueError(f"{name} is too large: a probe's box may hold {_MOST_POINTS:,} points")


def check_orientations(orientations: Any) -> int:
    return integer(orientations, "orientations", 1, _MOST_ORIENTATIONS)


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
