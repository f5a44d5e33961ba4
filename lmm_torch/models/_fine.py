"""A net for thin structures, from few labels."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Module, ReLU, Sequential
from torch.nn.functional import avg_pool2d, interpolate, pixel_shuffle, pixel_unshuffle

from .._images import channels_last, check_batch, pad_to_multiple, smoothed
from .._public import public
from ..light import Denoise, InvariantFront
from ._net import RARE, FewLabelNet, register
from ._pretrained import PretrainedNet

_FEATURES = 24
# The encoder sees objects that are narrower than this enlarged by a half.
_FINEST_WIDTH = 5.0
# Details are what a blur of this many pixels loses.
_CELL = 16
_DETAIL_GAIN = 8


def _filter(inputs: int) -> list[Module]:
    return [Conv2d(inputs, _FEATURES, 3, padding=1, bias=False), BatchNorm2d(_FEATURES)]


@register
class FineNet(FewLabelNet):
    """A pretrained encoder, and a head at the picture's full resolution.

    The encoder sees the picture behind ``Denoise``, an ``InvariantFront`` and a slight blur. The
    head joins its features with the finest details. It needs the ``train`` extra.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``.

    Args:
        encoder: a name from ``timm.list_models()``.
        classes: the number of logits; 1 for two classes.
        in_channels: those of the image.
        pretrained: as in ``PretrainedNet``, as are ``freeze`` and ``licence``.
        object_width: in pixels. Under 5, the encoder sees the picture enlarged. ``fit`` measures
            it.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``; or if timm has no such encoder,
            or its weights cannot be downloaded.
        FileError: if a file of weights does not fit the encoder.

    Examples:
        >>> models.FineNet(pretrained=False)(torch.rand(2, 3, 40, 50)).shape
        torch.Size([2, 1, 40, 50])
    """

    when_loading: ClassVar[dict[str, Any]] = {"pretrained": False}
    # The encoder looks further, but what lies there weighs next to nothing.
    reach = 128

    def __init__(
        self,
        encoder: str = "resnet18",
        classes: int = 1,
        in_channels: int = 3,
        pretrained: bool | str = True,
        object_width: float | None = None,
        *,
        freeze: bool | None = None,
        licence: str | None = None,
    ) -> None:
        super().__init__(object_width)
        self.in_channels = in_channels
        self.front = Sequential(Denoise(), InvariantFront(in_channels))
        self.context = PretrainedNet(
            encoder, _FEATURES, in_channels, None, pretrained, freeze=freeze, licence=licence
        )
        # The head takes each 2x2 pixels as one, which is several times as quick.
        self.details = Sequential(*_filter(4 * in_channels))
        last = Conv2d(_FEATURES, 4 * classes, 3, padding=1, bias=False)
        self.head = Sequential(ReLU(), *_filter(_FEATURES), ReLU(), last)
        self.bias = torch.nn.Parameter(torch.full((classes,), RARE if classes == 1 else 0.0))
        self.multiple = max(2 * self.context.multiple, _CELL)
        self.config |= {
            "encoder": encoder,
            "classes": classes,
            "in_channels": in_channels,
            "freeze": self.context.freeze,
            "licence": self.context.config["licence"],
            **self.when_loading,
        }

    @property
    def encoder(self) -> Module:
        return self.context.encoder

    @property
    def _enlarges(self) -> bool:
        return self.object_width is not None and self.object_width < _FINEST_WIDTH

    @property
    def largest_tile(self) -> int:
        return 384 if self._enlarges else 512

    def output_bias(self) -> Any:
        return self.bias

    def _features(self, picture: Tensor) -> Tensor:
        x = self.context._standardised(picture)
        if self._enlarges:
            x = interpolate(x, [length // 2 * 3 for length in x.shape[-2:]], mode="bilinear")
        # The encoder takes sharp grain for texture, and then misses faint lines in the dark.
        return self.context._decoded(smoothed(x, 2))

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        height, width = image.shape[-2:]
        picture = pad_to_multiple(self.front(image), self.multiple)
        blurred = interpolate(avg_pool2d(picture, _CELL), scale_factor=_CELL, mode="bilinear")
        details = self.details(
            channels_last(pixel_unshuffle(_DETAIL_GAIN * (picture - blurred), 2))
        )
        features = interpolate(self._features(picture), details.shape[-2:], mode="bilinear")
        blocks = self.head(features + details).to(self.bias.dtype)
        logits = pixel_shuffle(blocks.contiguous(), 2)[..., :height, :width]
        return logits + self.bias.view(-1, 1, 1)
