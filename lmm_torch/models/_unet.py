"""The compact backbone, and the segmentation net made of it and the stem."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor
from torch.nn import (
    BatchNorm2d,
    Conv2d,
    ConvTranspose2d,
    Identity,
    Module,
    ModuleList,
    ReLU,
    Sequential,
)

from .._adapters.nets import contract_of
from .._checks import check_choice, integer
from .._images import channels_last, pad_to_multiple
from .._public import public
from ..light import ContrastStem, InvariantStem
from ._net import Net, register

WIDTHS = (16, 32, 48, 64)
_RADIUS = 7
_RATES = (3, 8)


def _normalised(convolution: Conv2d | ConvTranspose2d) -> Sequential:
    return Sequential(convolution, BatchNorm2d(convolution.out_channels), ReLU(inplace=True))


class _Residual(Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = Sequential(
            *_normalised(Conv2d(width, width, 3, padding=1, bias=False)),
            Conv2d(width, width, 3, padding=1, bias=False),
            BatchNorm2d(width),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.branch(x).add_(x).relu_()


@register
class UNet(Net):
    """A residual U-Net with one level per entry of ``widths``.

    Shapes: ``(N, in_channels, H, W)`` to logits ``(N, classes, H, W)``, for any ``H`` and ``W``.

    Source: Ronneberger et al., MICCAI 2015.

    Args:
        in_channels: those of the input.
        classes: the number of logits; 1 for two classes.
        widths: the channels at each level of the U-Net.
        pointwise: the finest level works on each pixel alone, which about halves the time.

    Raises:
        ValueError: if ``widths`` is empty.

    Examples:
        >>> models.UNet(3, classes=5)(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 5, 20, 30])
    """

    def __init__(
        self,
        in_channels: int,
        classes: int = 1,
        widths: Sequence[int] = WIDTHS,
        *,
        pointwise: bool = False,
    ) -> None:
        super().__init__()
        if not widths:
            raise ValueError("widths must hold at least one level")
        widths = [integer(width, "widths", 1) for width in widths]
        steps = list(itertools.pairwise(widths))
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.config = {
            "in_channels": self.in_channels,
            "classes": classes,
            "widths": widths,
            "pointwise": pointwise,
        }
        side = 1 if pointwise else 3
        entry = Conv2d(in_channels, widths[0], side, padding=side // 2, bias=False)
        self.entry = Sequential(
            _normalised(entry), Identity() if pointwise else _Residual(widths[0])
        )
        self.downs = ModuleList(
            Sequential(_normalised(Conv2d(fine, coarse, 2, 2, bias=False)), _Residual(coarse))
            for fine, coarse in steps
        )
        self.ups = ModuleList(
            ConvTranspose2d(coarse, fine, 2, 2, bias=False) for fine, coarse in reversed(steps)
        )
        self.merges = ModuleList(
            ReLU(inplace=True) if pointwise and level == 0 else _Residual(widths[level])
            for level in reversed(range(len(steps)))
        )
        self.head = Conv2d(widths[0], integer(classes, "classes", 1), 1)

    def output_bias(self) -> Any:
        return self.head.bias

    @property
    def multiple(self) -> int:
        """The side of a pixel at the coarsest level."""
        return 2 ** len(self.downs)

    @property
    def reach(self) -> int:
        """How many pixels away an output looks."""
        return 3 + 7 * (self.multiple - 1)

    @public()
    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = self.entry(channels_last(pad_to_multiple(x, self.multiple, "constant")))
        skips = []
        for down in self.downs:
            skips.append(x)
            x = down(x)
        for up, merge in zip(self.ups, self.merges, strict=True):
            x = merge(up(x) + skips.pop())
        return self.head(x)[..., :height, :width]


@register
class SegmentationNet(Net):
    """A stem and a ``UNet``, whose output does not change with exposure.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``.

    Args:
        in_channels: those of the input.
        classes: the number of logits; 1 for two classes.
        widths: the channels at each level of the U-Net.
        radius: as in ``light.InvariantStem``.
        rates: as in ``light.InvariantStem``.
        learnable: whether the stem's probes train.
        regional: keep the tone and colour of wide regions, which scenes need.
        pointwise: the finest level works on each pixel alone, which about halves the time.
        stem: ``"exposure"`` for an ``InvariantStem``; ``"contrast"`` for a ``ContrastStem``;
            ``"auto"`` for the second with two classes and the first with more; or any module with
            ``out_channels`` and ``reach``.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> models.SegmentationNet(classes=5, regional=True)(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 5, 20, 30])
    """

    def __init__(
        self,
        in_channels: int = 3,
        classes: int = 1,
        widths: tuple[int, ...] = WIDTHS,
        radius: int = _RADIUS,
        rates: tuple[int, ...] = _RATES,
        learnable: bool = True,
        regional: bool = False,
        *,
        pointwise: bool = False,
        stem: Literal["auto", "exposure", "contrast"] | Module = "exposure",
    ) -> None:
        super().__init__()
        self.in_channels = in_channels
        if stem == "auto":
            stem = "contrast" if classes <= 2 else "exposure"
        self.config = {
            "in_channels": in_channels,
            "classes": classes,
            "widths": list(widths),
            "radius": radius,
            "rates": list(rates),
            "learnable": learnable,
            "regional": regional,
            "pointwise": pointwise,
            "stem": stem,
        }
        if stem != "exposure" and (radius, tuple(rates)) != (_RADIUS, _RATES):
            warnings.warn('radius and rates have no effect unless stem is "exposure"', stacklevel=2)
        self.stem: Any
        if isinstance(stem, Module):
            self.stem = stem
        elif stem == "contrast":
            self.stem = ContrastStem(in_channels, learnable=learnable, regional=regional)
        else:
            check_choice(stem, "stem", ("exposure", "contrast"))
            self.stem = InvariantStem(in_channels, None, radius, rates, learnable, regional)
        self.backbone = UNet(self.stem.out_channels, classes, widths, pointwise=pointwise)

    def output_bias(self) -> Any:
        return self.backbone.output_bias()

    @property
    def multiple(self) -> int:
        """The side of a pixel at the coarsest level of the stem and of the U-Net."""
        return math.lcm(contract_of(self.stem).multiple, self.backbone.multiple)

    @property
    def reach(self) -> int:
        """How many pixels away an output looks, the image's mean aside."""
        return self.stem.reach + self.backbone.reach

    @public()
    def forward(self, image: Tensor) -> Tensor:
        return self.backbone(self.stem(image))
