"""Drawn fundus pictures, for tests and for trying things without data."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset

from .._checks import integer

_COLOUR = np.array([200, 110, 60]).reshape(3, 1, 1)
_ABSORPTION = np.array([0.15, 0.4, 0.25]).reshape(3, 1, 1)


class SyntheticVessels(VisionDataset):
    """``count`` orange discs of ``size`` pixels, crossed by dark winding lines.

    Items are as in ``SegmentationDataset``, with uint8 ``(3, size, size)`` images, and depend on
    ``seed``.

    Args:
        count: the number of pictures.
        size: their side in pixels.
        seed: fixes what is drawn.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.

    Examples:
        >>> data.SyntheticVessels(size=64)[0][0].shape
        torch.Size([3, 64, 64])
    """

    def __init__(
        self,
        count: int = 8,
        size: int = 128,
        seed: int = 0,
        transforms: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(None, transforms)
        self.count = integer(count, "count", 1)
        self.size = integer(size, "size", 16)
        self.seed = seed

    def __len__(self) -> int:
        return self.count

    def _depth(self, random: np.random.Generator) -> Any:
        """How deep each pixel lies in a vessel, from 0 to 1."""
        size = self.size
        depth = np.zeros((self.size, self.size))
        for _ in range(7):
            bends = ndimage.gaussian_filter1d(random.normal(0, 0.05, 2 * size), 6)
            heading = random.uniform(0, 2 * math.pi) + np.cumsum(bends) * 128 / size
            path = np.cumsum([np.sin(heading), np.cos(heading)], 1) / 2
            path += random.uniform(0.25, 0.75, (2, 1)) * size - path[:, [size]]
            off_path = np.ones((size, size), bool)
            off_path[tuple(path.round().astype(int).clip(0, size - 1))] = False
            radius = max(random.uniform(0.003, 0.007) * size, 0.8)
            distance = ndimage.distance_transform_edt(off_path)
            depth = np.maximum(depth, np.exp(-0.5 * (distance / radius) ** 2))
        return depth

    def __getitem__(self, index: int) -> Any:
        random = np.random.default_rng([self.seed, range(self.count)[index]])
        depth = self._depth(random)
        region = np.hypot(*(np.indices(depth.shape) - (self.size - 1) / 2)) < 0.47 * self.size
        shading = ndimage.gaussian_filter(random.normal(size=depth.shape), self.size / 10)
        light = _COLOUR * np.exp(0.07 * shading / shading.std() - _ABSORPTION * depth) * region
        image = (light + random.normal(2, 1, light.shape)).round().clip(0, 255).astype(np.uint8)
        target = {"label": region & (depth > 0.45), "fov": region}
        item = (
            tv_tensors.Image(torch.from_numpy(image)),
            {name: tv_tensors.Mask(torch.from_numpy(mask)) for name, mask in target.items()},
        )
        return item if self.transforms is None else self.transforms(*item)
