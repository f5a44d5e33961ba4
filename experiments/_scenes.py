"""Built-in scenes, in LIP grey levels."""

import math

import skimage.data
import torch
from torch import Tensor

from lmm_torch import lip
from lmm_torch.data import transforms


def photograph(light: float = 1.0, noise: float = 0.0) -> Tensor:
    """scikit-image's cameraman, 256 pixels wide, as an 8-bit camera records it in less light."""
    image = torch.from_numpy(skimage.data.camera()).float()
    image = image.view(1, 256, 2, 256, 2).mean((2, 4)) / 255
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        exposure = transforms.Exposure(256 * (1 - light), rounding=True, noise=noise)
        return lip.from_image(exposure(image))[0]


def bump(length: int, centre: float, sigma: float) -> Tensor:
    return (-0.5 * ((torch.arange(length) - centre) / sigma) ** 2).exp()


def drift(rows: int) -> Tensor:
    return torch.linspace(0, 190, rows)[:, None]


def _stroke(size: int, x: Tensor, y: Tensor, sigma: float) -> Tensor:
    """1 on a curve, fading to each side."""
    pixels = torch.cartesian_prod(torch.arange(size), torch.arange(size)).float()
    points = torch.stack([y, x], 1)
    distance = torch.cat([torch.cdist(part, points).amin(1) for part in pixels.split(8192)])
    return (-0.5 * (distance.view(size, size) / sigma) ** 2).exp()


def spiral(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """A broad spiral and two thin curves under a drift; then the middle lines of each, as masks."""
    t = torch.linspace(0, 1, 3 * size)
    radius = size * (0.05 + 0.33 * t)
    angle = 3.5 * math.pi * t
    broad = _stroke(
        size, 0.42 * size + radius * angle.cos(), 0.55 * size + radius * angle.sin(), size / 70
    )
    wave = size * (0.87 + 0.03 * (9 * t).sin())
    pair = [_stroke(size, wave + gap, t * size, size / 350) for gap in (0, size / 40)]
    thin = torch.maximum(*pair)
    scene = lip.add(20, 70 * torch.maximum(broad, thin))
    return lip.add(scene, drift(size)), broad > 0.95, thin > 0.9
