"""A front for pretrained encoders: the picture without its light, still like a photograph."""

import math

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Module, Parameter
from torch.nn.functional import avg_pool2d, interpolate

from .. import nn, probes
from .._checks import check_fractions, integer
from .._images import check_batch, pad_to_multiple
from ._density import to_density
from ._estimators import MEDIAN_SIDE

# The tone curve's slope and offset, which give a usual scene the contrast of a photograph.
_CONTRAST = 1.6
_OFFSET = -0.3


class InvariantFront(Module):
    """Takes the light out of a picture, and returns what an ImageNet encoder still knows.

    It LIP-subtracts each channel's mean in xi-space, which a lamp hardly moves, and then a part of
    the local light, which a median filter finds. An S-shaped curve brings the rest into ``(0, 1)``
    without clipping. The output does not change under ``f (+) c``, even with a ``c`` per channel.

    Shapes: an image ``(N, channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to floats of
    that shape.

    Args:
        channels: those of the image.
        local: the fraction of the local light that is removed; 1 flattens every wide region.
        cell: the median filter takes 5x5 squares of this many pixels across.
        learnable: whether the filter's probe, ``local`` and the curve train.

    Examples:
        >>> front, image = light.InvariantFront(), torch.rand(1, 3, 20, 30)
        >>> darker = lip.to_image(lip.add(lip.from_image(0.5 + image / 2), 128), torch.float32)
        >>> torch.allclose(front(darker), front(0.5 + image / 2), atol=1e-4)
        True
    """

    def __init__(
        self, channels: int = 3, local: float = 0.3, cell: int = 8, learnable: bool = False
    ) -> None:
        super().__init__()
        check_fractions(local=local)
        self.in_channels = integer(channels, "channels", 1)
        self.multiple = integer(cell, "cell", 1)
        self.config = {"channels": channels, "local": local, "cell": cell, "learnable": learnable}
        self.mean = AdaptiveAvgPool2d(1)
        # In xi-space, a classical filter is the logarithmic one.
        self.light = nn.RankMin.from_probe(
            probes.box(MEDIAN_SIDE),
            k=MEDIAN_SIDE**2 // 2 + 1,
            M=math.inf,
            padding_mode="replicate",
            learnable=learnable,
            dtype=torch.get_default_dtype(),
        )
        self.tone = Parameter(torch.tensor([local, _CONTRAST, _OFFSET]), learnable)

    def _local_light(self, density: Tensor) -> Tensor:
        height, width = density.shape[-2:]
        cell = self.multiple
        grey = density.mean(1, keepdim=True)
        grey = pad_to_multiple(grey, cell)
        coarse = self.light(avg_pool2d(grey, cell)).to(grey.dtype)
        return interpolate(coarse, grey.shape[-2:], mode="bilinear")[..., :height, :width]

    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        local, contrast, offset = self.tone
        density = to_density(image)
        density = density - self.mean(density)
        density = density - local * self._local_light(density)
        return (offset - contrast * density).sigmoid().to(self.tone.dtype)
