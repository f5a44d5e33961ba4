"""A hat's last step, in plain torch."""

import torch
from torch import Tensor


def lost_light(darker: Tensor, brighter: Tensor, M: float) -> tuple[Tensor, Tensor]:
    """The LIP difference of two logarithms of light, never below 0, and its slope in each."""
    is_level = darker >= brighter
    kept = M * torch.where(is_level, 0, darker - brighter).exp()
    slope = kept.masked_fill(is_level, 0)
    return M - kept, torch.stack([-slope, slope])
