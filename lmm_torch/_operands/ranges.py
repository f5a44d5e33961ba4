"""Whether a float image lies in ``[0, 1]``, give or take what resampling does."""

import torch
from torch import Tensor

from .._checks.arguments import required
from .._kernels.dispatch import modes
from .numbers import float_dtypes

# One 8-bit step admits all that lies below M, such as black in less light.
_SLACK = 1 / 255
_OVERSHOOT = 0.4
_MEAN_OVERSHOOT = 0.04


def _is_in_range(image: Tensor) -> bool:
    if not modes.is_readable(image) or not image.numel():
        return False
    low, high = image.detach().aminmax()
    return -_SLACK <= low.item() and high.item() <= 1 + _SLACK


def in_unit_range(image: Tensor) -> Tensor:
    """In the type to compute in, with any overshoot clamped. Standardised input is refused."""
    image = image.to(float_dtypes(image)[1])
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
