"""Turn 2-D probes about their centre, anticlockwise as a picture is shown."""

import math

import torch
from torch import Tensor


def _sources(size: torch.Size, angles: Tensor) -> tuple[Tensor, Tensor]:
    """``(angles, *size)`` each: the row and the column that each turned point comes from."""
    y, x = (torch.arange(side, device=angles.device) - side // 2 for side in size)
    cos, sin = (part.view(-1, 1, 1) for part in (angles.cos(), angles.sin()))
    y = y[:, None]
    return y * cos + x * sin + size[0] // 2, x * cos - y * sin + size[1] // 2


def _taps_at(rows: Tensor, columns: Tensor, size: torch.Size) -> tuple[Tensor, Tensor]:
    """Their flat indices, and whether those are within the box."""
    is_inside = (rows >= 0) & (rows < size[0]) & (columns >= 0) & (columns < size[1])
    return ((rows * size[1] + columns) * is_inside).long(), is_inside


def turned_by(heights: Tensor, support: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """To ``(..., angles, H, W)``. A point blends those of its four sources that are present."""
    size = heights.shape[-2:]
    rows, columns = _sources(size, angles)
    corners = torch.arange(4, device=angles.device).view(4, 1, 1, 1)
    near_rows = rows.floor() + corners // 2
    near_columns = columns.floor() + corners % 2
    places, is_inside = _taps_at(near_rows, near_columns, size)
    gaps = torch.stack([rows - near_rows, columns - near_columns]).abs()
    present = support.flatten(-2)[..., places] & is_inside
    shares = (1 - gaps[0]) * (1 - gaps[1]) * present
    sums = (torch.where(support, heights, 0).flatten(-2)[..., places] * shares).sum(-4)
    # A point halfway between two belongs to both, or the support would lose its symmetry.
    is_nearest = (gaps[0] < 0.501) & (gaps[1] < 0.501)
    return sums / shares.sum(-4).clamp(min=1e-6), (present & is_nearest).any(-4)


def turn(heights: Tensor, support: Tensor, count: int, span: float = 360) -> tuple[Tensor, Tensor]:
    """``(..., side, side)`` to ``(..., count, side, side)``, for the heights and for the support.

    Over a whole turn, copies that are a right angle apart are exactly each other's ``rot90``.
    """
    parts = math.gcd(count, 4) if span == 360 else 1
    steps = torch.arange(count // parts, device=heights.device)
    first = turned_by(heights, support, steps * (math.radians(span) / count))
    whole = [torch.cat([_quarters(x, n * 4 // parts) for n in range(parts)], -3) for x in first]
    return whole[0].to(heights.dtype), whole[1]


def _quarters(planes: Tensor, count: int) -> Tensor:
    """``rot90``, which ONNX lacks."""
    for _ in range(count):
        planes = planes.transpose(-2, -1).flip(-2)
    return planes
