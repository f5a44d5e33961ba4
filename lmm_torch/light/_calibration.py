"""Measure the light of well-lit pictures."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._adapters.items import unpack_item
from .._images import batch_of, intensities, regions_for, with_channels
from ._density import to_density
from ._estimators import mean_light


def _with_regions(images: Any, regions: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
    if isinstance(images, Tensor):
        if images.dim() not in (3, 4):
            raise ValueError(f"images must be (N, C, H, W), got {tuple(images.shape)}")
        images = batch_of(images)
    items = map(unpack_item, images)
    if regions is None:
        for item in items:
            yield item.image, item.region
    elif isinstance(regions, Tensor) and regions.dim() == 2:
        for item in items:
            yield item.image, regions
    else:
        for item, region in itertools.zip_longest(items, regions):
            if item is None or region is None:
                raise ValueError("images and regions must be as many")
            yield item.image, region


@torch.no_grad()
def measure_levels(
    images: Tensor | Iterable[Any],
    regions: Tensor | Iterable[Tensor] | None = None,
    estimate: Callable[[Tensor, Tensor | None], Tensor] = mean_light,
    channels: int | None = None,
) -> Tensor:
    """The density of the light in each picture and channel, ``(pictures, C)``.

    Args:
        images: ``(N, C, H, W)``, or an iterable of images or batches of any sizes. It may be a
            dataset or a DataLoader, whose fields of view then serve as regions.
        regions: the pixels that count, as bool ``(N, H, W)``, one ``(H, W)`` for all, or one for
            each item of ``images``. A picture with none is left out.
        estimate: takes densities and their region to ``(N, C, 1, 1)``.
        channels: turn grey pictures into colour or back, so that they have this many.

    Examples:
        >>> light.measure_levels(torch.rand(4, 3, 8, 8)).shape
        torch.Size([4, 3])
    """
    levels: list[Tensor] = []
    for image, region in _with_regions(images, regions):
        if channels is not None:
            image = with_channels(intensities(image), channels)
        image = batch_of(image, levels[0].shape[1] if levels else None)
        region = regions_for(image, region)
        level = estimate(to_density(image), region).flatten(1)
        if region is not None:
            level = level[region.flatten(1).any(1)]
        levels.append(level)
    if not any(len(level) for level in levels):
        raise ValueError("images must hold at least one picture, and its region a pixel")
    return torch.cat(levels)
