"""A front and a stem that exposure cannot reach."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import (
    AdaptiveAvgPool2d,
    BatchNorm2d,
    Conv2d,
    Identity,
    Module,
    ModuleList,
    Parameter,
    Sequential,
)
from torch.nn.functional import avg_pool2d, interpolate

from .. import lip, nn, probes
from .._checks import check_fractions, integer, per_axis
from .._conditions import in_unit_range
from .._images import check_batch, pad_to_multiple
from .._kernels import pointwise
from .._operands import LUMINANCE_WEIGHTS
from .._public import public
from ._density import M, to_density
from ._estimators import MEDIAN_SIDE

# The tone curve's slope and offset, which give a usual scene the contrast of a photograph.
_SLOPE = 1.6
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

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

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
        self.tone = Parameter(torch.tensor([local, _SLOPE, _OFFSET]), learnable)

    def _local_light(self, density: Tensor) -> Tensor:
        height, width = density.shape[-2:]
        cell = self.multiple
        grey = density.mean(1, keepdim=True)
        grey = pad_to_multiple(grey, cell)
        coarse = self.light(avg_pool2d(grey, cell)).to(grey.dtype)
        return interpolate(coarse, grey.shape[-2:], mode="bilinear")[..., :height, :width]

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        local, contrast, offset = self.tone
        density = to_density(image)
        density = density - self.mean(density)
        density = density - local * self._local_light(density)
        return (offset - contrast * density).sigmoid().to(self.tone.dtype)


def _grey_planes(image: Tensor) -> Tensor:
    """The grey levels of each channel, and of the luminance if there are several."""
    if image.is_floating_point():
        f = torch.rsub(in_unit_range(image), M - 1, alpha=M - 1).contiguous()
    else:
        f = lip.from_image(image).contiguous()
    if f.shape[1] == 3:
        red, green, blue = f.split(1, 1)
        shares = LUMINANCE_WEIGHTS
        grey = torch.lerp(red, green, shares[1] / (shares[0] + shares[1])).lerp(blue, shares[2])
        return torch.cat([f, grey], 1)
    return f if f.shape[1] == 1 else torch.cat([f, f.mean(1, keepdim=True).clamp(max=M)], 1)


# Residues are divided by this many grey levels, a usual contrast, and compressed beyond it.
_CONTRAST = 16.0
# Regions differ by about this much in xi-space.
_TONE = 160.0


class InvariantStem(Module):
    """Turns an image into features that do not change under ``f (+) c``, borders included.

    Each channel, and the luminance if there are several, gives a top-hat, a bottom-hat, and its
    LIP difference from one median filter per rate. All probes start flat.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to
    ``(N, out_channels, H, W)``.

    Source: the residues are those of equations 18 and 40 of Noyel, arXiv:2309.02007.

    Args:
        in_channels: the channels of the image.
        out_channels: mix and normalise the features to this many, as a backbone expects. With None
            they are returned as they are, and the attribute ``out_channels`` counts them.
        radius: of the hats' disc, which must be wider than the details that matter.
        rates: the spacing of each median filter's 5x5 points.
        learnable: whether the probes train.
        regional: add each channel's LIP difference from its mean over the image. That keeps the
            tone and colour of wide regions, which scenes need and thin structures do not.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> light.InvariantStem(3, 8)(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 8, 20, 30])
    """

    level: Module | None

    def __init__(
        self,
        in_channels: int = 3,
        out_channels: int | None = None,
        radius: int = 7,
        rates: tuple[int, ...] = (3, 8),
        learnable: bool = True,
        regional: bool = False,
    ) -> None:
        super().__init__()
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.config = {
            "in_channels": in_channels,
            "out_channels": out_channels,
            "radius": radius,
            "rates": list(rates),
            "learnable": learnable,
            "regional": regional,
        }
        planes = in_channels + 1 if in_channels > 1 else 1
        disc = probes.disc(integer(radius, "radius", 1))
        grid = probes.box(MEDIAN_SIDE)
        shared: dict[str, Any] = {
            "M": M,
            "channels": planes,
            "learnable": learnable,
            "dtype": torch.get_default_dtype(),
        }
        self.top_hat = nn.TopHat.from_probe(disc, **shared)
        self.bottom_hat = nn.BottomHat.from_probe(disc, **shared)
        self.medians = ModuleList(
            nn.RankMin.from_probe(
                grid,
                k=MEDIAN_SIDE**2 // 2 + 1,
                dilation_rate=rate,
                padding_mode="reflect",
                **shared,
            )
            for rate in rates
        )
        self.level = AdaptiveAvgPool2d(1) if regional else None
        features = planes * (2 + len(rates))
        if regional:
            features += in_channels
        self.out_channels = features
        self.mix: Module = Identity()
        if out_channels is not None:
            self.out_channels = integer(out_channels, "out_channels", 1)
            self.mix = Sequential(
                Conv2d(features, out_channels, 1, bias=False), BatchNorm2d(out_channels)
            )

    @property
    def reach(self) -> int:
        """How many pixels away an output looks, the image's mean aside."""
        rates = [max(per_axis(m.dilation_rate, "rate", 2, 1)) for m in self.medians]
        return max([self.top_hat.kernel_size[0] - 1, *(MEDIAN_SIDE // 2 * n for n in rates)])

    def _residues(self, f: Tensor, u: Tensor) -> Tensor:
        medians: list[Any] = list(self.medians)
        differences = [u - median.in_xi_space(u) for median in medians]
        return torch.cat([self.top_hat(f), self.bottom_hat(f), *differences], 1)

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        f = _grey_planes(image)
        u = pointwise.logarithm(f, M, M)
        features = pointwise.compress(self._residues(f, u), _CONTRAST)
        if self.level is not None:
            colours = u[:, : self.in_channels]
            features = torch.cat([features, (colours - self.level(colours)) / _TONE], 1)
        return self.mix(features.to(self.top_hat.weight.dtype))
