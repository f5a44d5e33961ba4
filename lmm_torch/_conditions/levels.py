"""Conditions on the range of grey levels and of images."""

import math

import torch
from torch import Tensor

from .._kernels.dispatch import modes
from .core import known_range, may_read, required


def able_to_fail(probe: Tensor, result: torch.dtype) -> Tensor:
    """A footprint on a device becomes heights, which can take NaN to a result of floats."""
    if probe.dtype != torch.bool or not result.is_floating_point or probe.is_cpu or may_read(probe):
        return probe
    return torch.where(probe, 0.0, -math.inf)


def check_grey_levels(values: Tensor, M: float, name: str) -> None:
    """Only for values of which a device's kernel makes NaN by itself; else see ``grey_levels``."""
    if M == math.inf or values.numel() == 0:
        return
    if not may_read(values):
        if values.is_cpu:
            grey_levels(values, M, name)
    elif not values.detach().amax().item() <= M:
        above = values.detach()[values > M]  # None, if the maximum was NaN.
        if above.numel():
            highest = above.max().item()
            raise ValueError(f"{name} holds {highest:.9g}, which is above M={M:g}; {_LARGER_M}")


_LARGER_M = "pass a larger M, or M=math.inf for values with no upper bound"


def above_black(name: str) -> str:
    return f"{name} holds a value above M; {_LARGER_M}"


def grey_levels(values: Tensor, M: float, name: str) -> Tensor:
    """``values``, on the condition that none is above ``M``."""
    if M == math.inf or may_read(values):
        check_grey_levels(values, M, name)
        return values
    return required(values, values > M, above_black(name))


DEFAULT_M = 256


def wrong_scale(name: str, got: str = "floats in [0, 1]") -> str:
    return (
        f"{name} takes grey levels, from 0 for white to 255 for black, but got {got}. Put a "
        "picture through nn.ToLIP() or lip.from_image first; or pass M=math.inf for classical "
        "morphology, or M=256 if these are grey levels"
    )


def refuse_bytes(dtype: torch.dtype, name: str) -> None:
    if dtype in (torch.uint8, torch.uint16):
        raise ValueError(wrong_scale(name, str(dtype).removeprefix("torch.")))


def is_like_an_image(f: Tensor) -> Tensor:
    """Whether floats lie in ``[0, 1]`` with fractions among them, which a white page has not."""
    low, high = f.detach().aminmax()
    return (low >= 0) & (high <= 1) & (f.detach().frac().amax() > 0)


def may_be_an_image(f: Tensor) -> bool:
    """Two pixels settle most grey levels, in less time than a small filter takes."""
    if not (f.is_floating_point() and f.numel()) or modes.is_exporting_onnx():
        return False
    if f.itemsize <= 2 or not modes.is_plain(f):
        return True
    pixels = f.numpy(force=True)
    return 0 <= pixels.item(0) <= 1 and 0 <= pixels.item(pixels.size // 2) <= 1


def unless_an_image(values: Tensor, f: Tensor, name: str, excused: Tensor | None = None) -> Tensor:
    """``values``, on the condition that ``f`` is no image in ``[0, 1]``, or is ``excused``."""
    if not may_be_an_image(f):
        return values
    bad = is_like_an_image(f) if excused is None else is_like_an_image(f) & ~excused
    return required(able_to_fail(values, f.dtype), bad, wrong_scale(name))


def with_bound(f: Tensor, M: float | None, name: str = "this operator") -> tuple[Tensor, float]:
    """``f`` and ``M``. If that is not given it is the default, and ``f`` must be no image."""
    if M is not None:
        return f, M
    refuse_bytes(f.dtype, name)
    return unless_an_image(f, f, name), DEFAULT_M


# One 8-bit step admits all that lies below M, such as black in less light.
_SLACK = 1 / 255
_OVERSHOOT = 0.4
_MEAN_OVERSHOOT = 0.04


def _is_in_range(image: Tensor) -> bool:
    known = known_range(image)
    return known is not None and -_SLACK <= known[0] and known[1] <= 1 + _SLACK


def in_unit_range(image: Tensor) -> Tensor:
    """In the type to compute in, with any overshoot clamped. Standardised input is refused."""
    image = image.to(torch.promote_types(image.dtype, torch.float32))
    if not _is_in_range(image):
        clamped = image.clamp(0, 1)
        beyond = (image - clamped).detach().abs()
        # Resampling overshoots a little, along edges only. Standardising moves whole areas.
        is_moved = beyond.mean() > _MEAN_OVERSHOOT
        overshoots = beyond > _SLACK
        is_far = torch.where(is_moved, overshoots, beyond > _OVERSHOOT)
        advice = "divide by its white level, and do not standardise it"
        image = torch.where(overshoots.any(), clamped, image)
        image = required(image, is_far, f"a float image must lie in [0, 1]; {advice}")
    return image
