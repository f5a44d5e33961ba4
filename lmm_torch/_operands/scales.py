"""Move planes ``(N, C, H, W)`` between scales, in operations that autocast leaves alone.

Rows are combined by plain arithmetic, which on a CPU is several times as fast as torch's pooling
and interpolation. A graph gets those instead, since their sizes are simpler to trace.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, interpolate, pad

from .images import pad_to_multiple


def cropped(planes: Tensor, like: Tensor) -> Tensor:
    return planes.narrow(-2, 0, like.shape[-2]).narrow(-1, 0, like.shape[-1])


def cell_means(planes: Tensor, cell: int) -> Tensor:
    return pooled(pad_to_multiple(planes, cell), cell)


def pooled(planes: Tensor, cell: int) -> Tensor:
    """``cell_means`` for sides that are multiples of the cell."""
    if torch.compiler.is_compiling():
        return avg_pool2d(planes, cell)
    rows = planes.unflatten(-2, (-1, cell)).sum(-2)
    if cell == 2:
        return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)
    return avg_pool2d(rows, (1, cell)) / cell


def enlarged(cells: Tensor, cell: int, like: Tensor) -> Tensor:
    """Undo ``cell_means`` by bilinear interpolation, to the size of ``like``. The cell is even."""
    if torch.compiler.is_compiling():
        return cropped(interpolate(cells, scale_factor=cell, mode="bilinear"), like)
    wide = interpolate(
        pad(cells, (0, 0, 1, 1), "replicate"), scale_factor=(1, cell), mode="bilinear"
    )
    fractions = (torch.arange(cell, dtype=cells.dtype, device=cells.device)[:, None] + 0.5) / cell
    above = wide[..., :-1, None, :]
    planes = torch.addcmul(above, wide[..., 1:, None, :] - above, fractions).flatten(-3, -2)
    return cropped(planes[..., cell // 2 :, :], like)


def smoothed(planes: Tensor, times: int = 1) -> Tensor:
    """By the binomial filter, whose variance is ``times / 2``."""
    planes = pad(planes, (times,) * 4, "replicate")
    if torch.compiler.is_exporting():
        # Each node is slow to trace when sizes are open.
        weights = planes.new_tensor([math.comb(2 * times, n) for n in range(2 * times + 1)])
        kernel = weights.outer(weights) / 16**times
        channels = planes.shape[1]
        return conv2d(planes, kernel.expand(channels, 1, -1, -1), groups=channels)
    for _ in range(2 * times):
        planes = planes[..., 1:, :] + planes[..., :-1, :]
        planes = planes[..., 1:] + planes[..., :-1]
    return planes / 16**times


def laplacian_pyramid(planes: Tensor, bands: int) -> list[Tensor]:
    """The details at each halving, and then what is left (Burt and Adelson, 1983).

    The sides must be multiples of ``2**bands``.
    """
    pyramid = []
    for _ in range(bands):
        coarse = pooled(planes, 2)
        pyramid.append(planes - enlarged(coarse, 2, planes))
        planes = coarse
    return [*pyramid, planes]


def collapsed(pyramid: list[Tensor]) -> Tensor:
    """Undo ``laplacian_pyramid``."""
    planes = pyramid[-1]
    for band in reversed(pyramid[:-1]):
        planes = band + enlarged(planes, 2, band)
    return planes
