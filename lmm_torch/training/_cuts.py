"""Cut a random square out of an example, anywhere or near an anchor."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from ..data.transforms._base import between, chance, factor
from ._examples import Example

# Upright pictures lean by up to this many radians.
_LEAN = 0.1

Anchor = tuple[int, int] | None


def _near(anchor: tuple[int, int], size: int) -> list[float]:
    return [at + between(-0.4, 0.4) * size for at in anchor]


def crop(example: Example, size: int, upright: bool, anchor: Anchor) -> Example:
    """Untouched pixels, mirrored or not and, unless upright, turned by a right angle."""
    # Drawing past the edges, then clamping, shows the rim as often as the middle.
    extent = example.image.shape[1:]
    centre = _near(anchor, size) if anchor else [between(0, n) for n in extent]
    top, left = (
        min(max(int(at - size / 2), 0), n - size) for at, n in zip(centre, extent, strict=True)
    )
    image, target = example.as_floats(slice(top, top + size), slice(left, left + size))
    is_mirrored = chance(0.5)
    turns = 0 if upright else int(between(0, 4))

    def placed(planes: Tensor) -> Tensor:
        planes = planes.flip(-1) if is_mirrored else planes
        return planes.rot90(turns, (-2, -1))

    return Example(placed(image), target.map(placed))


def warp(example: Example, size: int, upright: bool, anchor: Anchor, blends: bool) -> Example:
    """At any scale and angle, mirrored or not, and gently bent. Only two classes can blend."""
    extent = torch.tensor([example.image.shape[2], example.image.shape[1]])
    angle = between(-_LEAN, _LEAN) if upright else between(0, 2 * math.pi)
    step = 1 / (factor(0.7, 1.6) if chance(0.35) else factor(0.85, 1.2))
    turn = torch.tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    stretch = torch.tensor([factor(0.9, 1.1) * (-1 if chance(0.5) else 1), 1.0]) * step
    axis = torch.arange(size) - (size - 1) / 2
    offsets = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1) * stretch
    bend = interpolate(torch.randn(1, 2, 5, 5), size, mode="bicubic", align_corners=True)
    offsets = offsets + bend[0].permute(1, 2, 0) * between(0, size / 40)
    centre = (torch.rand(2) * 2 - 1) * (1 - size / 2 / extent)
    centre = (centre + 1) * extent / 2
    if anchor:
        row, column = _near(anchor, size)
        centre = torch.tensor([column, row]).clamp(min=size / 4).minimum(extent - size / 4)
    points = centre + offsets @ turn

    # Only the pixels that are sampled become floats.
    first = (points.amin((0, 1)).long() - 3).clamp(min=0)
    last = (points.amax((0, 1)).long() + 4).minimum(extent)
    left, top = first.tolist()
    right, bottom = last.tolist()
    image, target = example.as_floats(slice(top, bottom), slice(left, right))
    grid = ((points - first) * 2 / (last - first) - 1)[None]
    image = grid_sample(image[None], grid.to(image.dtype), "bicubic", "border", align_corners=False)
    mode = "bilinear" if blends else "nearest"

    def sampled(plane: Tensor) -> Tensor:
        return grid_sample(plane[None, None], grid, mode, "zeros", align_corners=False)[0, 0]

    return Example(image[0].clamp(0, 1), target.map(sampled))
