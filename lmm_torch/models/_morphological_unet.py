"""A U-Net in which only morphology looks at a neighbour."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Module, ModuleList, Sequential

from .. import nn
from .._checks import integer
from .._images import channels_last, check_batch, pad_to_multiple
from ..light._estimators import CELL
from ._few_labels import RARE, FewLabelNet
from ._probe_stem import NARROWEST_RATE, ProbeStem
from ._registry import register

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

    Examples:
        >>> net = models.MorphologicalUNet(classes=4)
        >>> net(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 4, 20, 30])
        >>> plot.save(plot.net(net), "probes.png")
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
