"""A circle, and the paper's darkening around it."""

from typing import NamedTuple

import torch
from torch import Tensor

PAPER_STRENGTH = 230.0


class Circle(NamedTuple):
    """A circle in pixels: ``x`` counts columns and ``y`` rows."""

    x: float
    y: float
    radius: float


def radial_profile(size: tuple[int, int], circle: Circle, strength: float) -> Tensor:
    """``strength * (1 - exp(-4 r / R))`` for each pixel, as float64 ``(H, W)``."""
    y, x = (torch.arange(n, dtype=torch.float64, device="cpu") for n in size)
    distance = torch.hypot(x - circle.x, y[:, None] - circle.y)
    return strength * (1 - (-4 * distance / circle.radius).exp())
