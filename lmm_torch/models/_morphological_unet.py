"""A U-Net in which only morphology looks at a neighbour. It is here to open older files."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import (
    AdaptiveAvgPool2d,
    BatchNorm2d,
    Conv2d,
    Module,
    ModuleList,
    Parameter,
    Sequential,
)

from .. import nn, probes
from .._checks import integer
from .._images import channels_last, check_batch, pad_to_multiple
from .._public import public
from ..light import to_density
from ..light._estimators import CELL, cell_contrasts, usual_contrast
from ..light._lines import line_bank
from ._net import RARE, FewLabelNet, first_blend, register

_MEDIAN_SIDE = 5
_LINE_LENGTH = 9
_ANGLES = 8
# The least contrast to divide by, as a density.
_FLOOR = 0.005
# The gap between the median's points, in pixels.
NARROWEST_RATE = 6


class ProbeStem(Module):
    """Residues of densities, each over its usual size in the picture.

    On densities a classical operator is the logarithmic one, and exposure is a constant that every
    residue cancels.
    """

    def __init__(self, in_channels: int, colours: bool) -> None:
        super().__init__()
        self.colours = colours
        self.out_channels = 5 + in_channels if colours else 5
        self.blend = Parameter(first_blend(in_channels))
        shared: dict[str, Any] = {
            "M": math.inf,
            "padding_mode": "replicate",
            "device": torch.get_default_device(),
            "dtype": torch.get_default_dtype(),
        }
        bell = probes.paraboloid(2.3, 0.4, device="cpu")
        self.calm = nn.Erosion.from_probe(bell, temperature=1.0, **shared)
        self.light = nn.RankMin.from_probe(
            probes.box(_MEDIAN_SIDE, device="cpu"),
            k=_MEDIAN_SIDE**2 // 2 + 1,
            dilation_rate=NARROWEST_RATE,
            **shared,
        )
        lines = line_bank(_LINE_LENGTH, _ANGLES, "cpu")
        self.lines = nn.Erosion.from_probe(lines.repeat(2, 1, 1, 1), groups=2, **shared)
        self.mean = AdaptiveAvgPool2d(1)
        self.contrast = nn.PictureStatistic(usual_contrast)

    @property
    def reach(self) -> int:
        rate: Any = self.light.dilation_rate
        return 2 + rate * (_MEDIAN_SIDE // 2) + _LINE_LENGTH // 2

    def forward(self, image: Tensor) -> Tensor:
        density = to_density(image).to(self.blend.dtype)
        density = density - self.mean(density)
        grey = (density * self.blend.view(-1, 1, 1)).sum(1, keepdim=True)
        denoised = self.calm(grey)
        residues = torch.cat([denoised - self.light(denoised), grey - denoised, grey], 1)
        if self.colours:
            residues = torch.cat([residues, density - density.mean(1, keepdim=True)], 1)
        units = (self.contrast(cell_contrasts(residues)).square() + _FLOOR**2).sqrt()
        features = torch.asinh(residues / (2 * units))
        details = features[:, :1]
        along = self.lines(torch.cat([details, -details], 1))
        lines = along.unflatten(1, (2, _ANGLES)).max(2).values
        return torch.cat([features, lines.to(features.dtype)], 1)


_WIDEST_RATE = 32


def _mix(inputs: int, outputs: int) -> Sequential:
    """Each pixel's channels, with no look at its neighbours."""
    return Sequential(Conv2d(inputs, outputs, 1, bias=False), BatchNorm2d(outputs))


def _dilation(channels: int, spread: float, stride: int = 1) -> nn.Dilation:
    layer = nn.Dilation(channels, channels, 3, stride, 1, groups=channels, M=math.inf)
    with torch.no_grad():
        layer.weight.normal_(0, spread)
        layer.weight -= layer.weight.amax((2, 3), keepdim=True)
    return layer


class _Block(Module):
    """A channel that is negated before a dilation is eroded, so one kind of layer does for both."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.steps = Sequential(
            _mix(channels, channels), _dilation(channels, 1.0), _mix(channels, channels)
        )

    def forward(self, x: Tensor) -> Tensor:
        return (x + self.steps(x)).relu()


def _up(inputs: int, outputs: int) -> Sequential:
    stamp = nn.DilationTranspose(outputs, outputs, 2, 2, groups=outputs, M=math.inf, init="flat")
    return Sequential(Conv2d(inputs, outputs, 1), stamp)


@register
class MorphologicalUNet(FewLabelNet):
    """A U-Net for any subject, in which every filter is morphology with a learned probe.

    It works on densities, where a classical operator is the logarithmic one. Its stem takes
    residues of a soft erosion, a median and erosions by lines, and divides them by their usual size
    in the picture, so the output does not change under ``f (+) c``. Dilations then filter, pool and
    enlarge. Between them, the channels of each pixel are mixed.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``.

    Args:
        in_channels: those of the image.
        classes: the number of logits; 1 for two classes, for which the net sees one learned blend
            of the colours.
        channels: those at each level.
        object_width: in pixels, which the stem's median must span. ``fit`` measures it.
    """

    largest_tile = 640

    def __init__(
        self,
        in_channels: int = 3,
        classes: int = 1,
        channels: tuple[int, ...] = (8, 16, 24, 32),
        object_width: float | None = None,
    ) -> None:
        super().__init__(object_width)
        self.in_channels = integer(in_channels, "in_channels", 1)
        integer(classes, "classes", 1)
        if not channels or min(channels) < 1:
            raise ValueError(f"channels must hold at least one positive number, got {channels}")
        self.config |= {"in_channels": in_channels, "classes": classes, "channels": list(channels)}
        self.multiple = max(2 ** (len(channels) - 1), CELL)
        self.stem = ProbeStem(in_channels, colours=classes > 2)
        self.entry = Sequential(_mix(self.stem.out_channels, channels[0]), _Block(channels[0]))
        self.downs = ModuleList()
        self.ups = ModuleList()
        self.merges = ModuleList()
        for fine, coarse in itertools.pairwise(channels):
            down = Sequential(_dilation(fine, 0.5, stride=2), _mix(fine, coarse), _Block(coarse))
            if len(self.downs) < len(channels) - 2:
                down.append(_Block(coarse))
            self.downs.append(down)
            self.ups.insert(0, _up(coarse, fine))
            self.merges.insert(0, _Block(fine))
        self.head = Conv2d(channels[0], classes, 1)
        with torch.no_grad():
            self.head.weight *= 0.3
            self.output_bias().fill_(RARE if classes == 1 else 0)
        self._span_the_objects()

    def _span_the_objects(self) -> None:
        if self.object_width is None:
            return
        rate = round(0.6 * self.object_width)
        self.stem.light.dilation_rate = min(max(rate, NARROWEST_RATE), _WIDEST_RATE)

    def adapt_to(self, object_width: float) -> None:
        super().adapt_to(object_width)
        self._span_the_objects()

    def output_bias(self) -> Any:
        return self.head.bias

    @property
    def reach(self) -> int:
        """How many pixels away an output looks, the picture's means aside."""
        return self.stem.reach + 7 * self.multiple

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        height, width = image.shape[-2:]
        features = self.stem(image)
        x = self.entry(channels_last(pad_to_multiple(features, self.multiple)))
        skips = []
        for down in self.downs:
            skips.append(x)
            x = down(x)
        for up, merge in zip(self.ups, self.merges, strict=True):
            x = merge(skips.pop() + up(x))
        return self.head(x)[..., :height, :width]
