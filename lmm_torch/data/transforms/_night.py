"""Augmentations for nets that are trained by day and used after dark."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..._checks import check_fractions
from ._base import between, blurred, chance, factor, pick
from ._camera import JPEG
from ._low_light import LowLight
from ._random import Sometimes


class RandomTone(Sometimes):
    """Colour jitter for any number of channels: brightness, contrast, saturation and gamma.

    Examples:
        >>> transforms.RandomTone(p=0.5)(torch.rand(5, 20, 30)).shape
        torch.Size([5, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        image = (image * factor(0.3, 1.5)).clamp(max=1)
        image = image.mean().lerp(image, between(0.6, 1.4))
        image = image.mean(0, keepdim=True).lerp(image, between(0.5, 1.5))
        return image.clamp(0, 1) ** factor(0.67, 1.65)


def _lamp(image: Tensor) -> Tensor:
    channels, height, width = image.shape
    rows, columns = (torch.arange(n) - between(0, n) for n in (height, width))
    distance = (rows[:, None] ** 2 + columns**2) / factor(1, 6) ** 2
    colour = (0.35 * torch.randn(channels, 1, 1)).exp()
    return (2 * colour / (1 + distance) ** between(0.9, 1.6)).to(image)


class RandomNight(Sometimes):
    """What a front cannot undo: crushed shadows, patchy light, lamps, blur, noise and JPEG.

    Args:
        p: the probability of a change.
        low_light: the fraction of the changes that end in ``LowLight``, which is far darker.

    Examples:
        >>> transforms.RandomNight(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def __init__(self, p: float = 1.0, low_light: float = 0.0) -> None:
        super().__init__(p)
        check_fractions(low_light=low_light)
        self.low_light = low_light

    def vary(self, image: Tensor) -> Tensor:
        size = image.shape[1:]
        if chance(0.5):
            knots = torch.randn(1, 1, *(pick(range(2, 6)),) * 2).to(image)
            field = interpolate(knots, size, mode="bilinear", align_corners=True)[0]
            image = image * (field * between(0.2, 0.7)).exp()
        if self.low_light and chance(self.low_light):
            return LowLight()(image.clamp(0, 1))
        cast = (0.15 * torch.randn(len(image), 1, 1)).exp().to(image)
        image = image ** factor(1, 1.7) * factor(0.12, 0.7) * cast
        lamps = pick(range(1, 5))
        if chance(0.4):
            for _ in range(lamps):
                image = image + _lamp(image)
        image = image.clamp(0, 1)
        if chance(0.5):
            image = blurred(image, 5, between(0.4, 1.2))
        levels = image * 255 + torch.randn_like(image[0]) * between(0, 2) - between(0, 3)
        image = levels.round().clamp(0, 255) / 255
        return JPEG((70, 95))(image) if chance(0.5) else image
