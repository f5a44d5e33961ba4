"""The conventions for images that nets and transforms share, and moves between scales."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, interpolate, pad

from . import lip
from ._checks import check_tensor
from ._kernels.window import ceil_div
from ._public import plain


def check_picture(image: Tensor, batched: bool = True, any_bands: bool = False) -> None:
    check_tensor(image, "image")
    axes = (3, 4) if batched else (3,)
    if image.dim() not in axes or not (any_bands or image.shape[-3] in (1, 3)):
        layout = "(N, C, H, W) or (C, H, W)" if batched else "(C, H, W)"
        if not any_bands:
            layout += " with 1 or 3 channels"
        raise ValueError(f"image must be {layout}, got {tuple(image.shape)}")


def check_batch(image: Tensor, channels: int) -> None:
    check_tensor(image, "image")
    if image.dim() != 4 or image.shape[1] != channels:
        raise ValueError(f"image must be (N, {channels}, H, W), got {tuple(image.shape)}")


def batch_of(image: Tensor, channels: int | None = None) -> Tensor:
    """``(C, H, W)`` or ``(N, C, H, W)`` as the second. With None, any channels will do."""
    check_tensor(image, "image")
    if channels is None:
        check_picture(image, any_bands=True)
    batch = image[None] if image.dim() == 3 else image
    check_batch(batch, channels or batch.shape[1])
    return batch


def regions_for(batch: Tensor, region: Tensor | None) -> Tensor | None:
    """A bool ``(H, W)`` or ``(N, H, W)`` as ``(N, 1, H, W)``, on the batch's device."""
    if region is None:
        return None
    check_tensor(region, "region")
    size = batch.shape[-2:]
    count = math.prod(region.shape[:-2])
    if region.dtype != torch.bool or region.shape[-2:] != size or count not in (1, batch.shape[0]):
        raise ValueError(
            f"region must be bool (N, H, W) or (H, W) for an image of {tuple(batch.shape)}, "
            f"got {region.dtype} {tuple(region.shape)}"
        )
    return region.to(batch.device).reshape(-1, 1, *size).expand(batch.shape[0], 1, *size)


def intensities(image: Tensor) -> Tensor:
    """An image of any accepted dtype as floats in ``[0, 1]``."""
    f = lip.from_image(plain(image))
    return lip.to_image(f, f.dtype)


def negative(image: Tensor) -> Tensor:
    return 255 - image if image.dtype == torch.uint8 else 1 - intensities(image)


def grey_of(image: Tensor) -> Tensor:
    """``(..., 1 or 3, H, W)`` to ``(..., 1, H, W)``; any other number of channels is averaged."""
    if image.shape[-3] == 3:
        return lip.luminance(image, keepdim=True)
    return image.mean(-3, keepdim=True)


def with_channels(image: Tensor, channels: int) -> Tensor:
    """Turn a float picture from colour to grey or back, if a net asks for it."""
    if image.shape[-3] == channels:
        return image
    if {channels, image.shape[-3]} != {1, 3}:
        raise ValueError(f"the model takes {channels} bands, but the image has {image.shape[-3]}")
    return torch.cat([grey_of(image)] * channels, -3)


def as_rgb(image: Tensor) -> Tensor:
    """To show: the first three bands, or else the first one as grey."""
    return image[:3] if len(image) >= 3 else image[:1].expand(3, -1, -1)


def grey_levels(image: Tensor) -> Tensor:
    """A picture's luminance on the LIP scale, ``(..., H, W)``."""
    check_picture(image)
    return grey_of(lip.from_image(plain(image))).squeeze(-3)


def pad_to_multiple(planes: Tensor, multiple: int, mode: str = "replicate") -> Tensor:
    """Grow the right and the bottom."""
    height, width = planes.shape[-2:]
    # Written so that a tracer sees that the new sides are multiples.
    rows = ceil_div(height, multiple) * multiple
    columns = ceil_div(width, multiple) * multiple
    return pad(planes, (0, columns - width, 0, rows - height), mode)


def channels_last(batch: Tensor) -> Tensor:
    """The layout that the CPU's convolutions are fast in. This spelling survives vmap."""
    return batch.movedim(1, -1).contiguous().movedim(-1, 1)


def resize(planes: Tensor, size: tuple[int, ...], mode: str = "bilinear") -> Tensor:
    if planes.shape[-2:] == size:
        return planes
    return interpolate(planes[None], size, mode=mode, antialias=True)[0]


def resize_by_nearest(planes: Tensor, size: Sequence[int]) -> Tensor:
    """As ``interpolate`` with ``"nearest-exact"``, whose ties ONNX would round the other way."""
    for axis, length in zip((-2, -1), size, strict=True):
        given = planes.shape[axis]
        centres = torch.arange(length, device=planes.device).float() + 0.5
        step = centres.new_full((), given) / centres.new_full((), length)
        planes = planes.index_select(axis, (centres * step).long().clamp(max=given - 1))
    return planes


def with_regions(
    image: Tensor, region: Tensor | None, find: Callable[[Tensor], Tensor | None]
) -> list[tuple[Tensor, Tensor]]:
    """Each ``(C, H, W)`` picture of a batch, with the pixels that count: given, found or all."""
    check_picture(image, any_bands=True)
    size = image.shape[-2:]
    pictures = plain(image).reshape(-1, *image.shape[-3:])
    if not len(pictures):
        raise ValueError("image must hold at least one picture")
    if region is None:
        region = find(pictures)
    if region is None:
        region = torch.ones(size, dtype=torch.bool, device=image.device)
    check_tensor(region, "the region")
    if region.shape[-2:] != size or region.numel() // size.numel() not in (1, len(pictures)):
        raise ValueError(
            f"region must be (H, W) or (N, H, W) for an image of {tuple(image.shape)}, "
            f"got {tuple(region.shape)}"
        )
    regions = plain(region).to(image.device, torch.bool).reshape(-1, *size)
    return list(zip(pictures, regions.expand(len(pictures), *size), strict=True))


def stack_like(image: Tensor, results: list[Tensor]) -> Tensor:
    """Give per-picture results a batch axis if the image had one."""
    return torch.stack(results) if image.dim() == 4 else results[0]


def zoomed_size(size: Sequence[int], zoom: float) -> tuple[int, int]:
    """Halves are rounded up, which an ONNX graph can do too."""
    height, width = (max(int(length * zoom + 0.5), 1) for length in size)
    return height, width


# Rows are combined by plain arithmetic, which on a CPU is several times as fast as torch's pooling
# and interpolation. A graph gets those instead, since their sizes are simpler to trace.


def cropped(planes: Tensor, like: Tensor) -> Tensor:
    return planes.narrow(-2, 0, like.shape[-2]).narrow(-1, 0, like.shape[-1])


def cell_means(planes: Tensor, cell: int) -> Tensor:
    return pooled(pad_to_multiple(planes, cell), cell)


def pooled(planes: Tensor, cell: int) -> Tensor:
    """``cell_means`` for sides that are multiples of the cell."""
    if cell == 1:
        return planes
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
