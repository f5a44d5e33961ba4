"""A net for thin structures, from few labels."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Module, ReLU, Sequential
from torch.nn.functional import avg_pool2d, interpolate

from .._operands.images import channels_last, check_batch, pad_to_multiple
from ..light import ContrastFront
from ._morphological_unet import RARE, MorphologicalUNet
from ._net import Net
from ._pretrained import PretrainedNet
from ._registry import register

_FEATURES = 16
_DECODER_WIDTH = 48
# The encoder sees objects that are narrower than this at twice their size.
_FINEST_WIDTH = 5.0
_CELL = 16
_DETAIL_GAIN = 8


def _filter(inputs: int) -> list[Module]:
    return [Conv2d(inputs, _FEATURES, 3, padding=1, bias=False), BatchNorm2d(_FEATURES), ReLU()]


@register
class FineNet(Net):
    """The mean of two nets that err differently, each at the picture's full resolution.

    One is a ``MorphologicalUNet``. The other is a pretrained encoder behind a ``ContrastFront``,
    whose features are joined with the picture's finest details. ``SegmentationTask`` gives each a
    loss of its own. It needs the ``train`` extra.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``.

    Args:
        encoder: a name from ``timm.list_models()``.
        classes: the number of logits; 1 for two classes.
        in_channels: those of the image.
        pretrained: as in ``PretrainedNet``, as are ``freeze`` and ``licence``.
        object_width: in pixels. Under 5, the encoder sees the picture enlarged twice. ``fit``
            measures it.

    Examples:
        >>> models.FineNet(pretrained=False)(torch.rand(2, 3, 40, 50)).shape
        torch.Size([2, 1, 40, 50])
    """

    when_loading: ClassVar[dict[str, Any]] = {"pretrained": False}
    # The encoder looks further, but what lies there weighs next to nothing.
    reach = 112

    def __init__(
        self,
        encoder: str = "resnet18",
        classes: int = 1,
        in_channels: int = 3,
        pretrained: bool | str = True,
        object_width: float | None = None,
        freeze: bool | None = None,
        licence: str | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = in_channels
        self.probes = MorphologicalUNet(in_channels, classes, object_width=object_width)
        self.front = ContrastFront(in_channels)
        self.context = PretrainedNet(
            encoder,
            _FEATURES,
            in_channels,
            front=None,
            pretrained=pretrained,
            width=_DECODER_WIDTH,
            freeze=freeze,
            licence=licence,
        )
        self.details = Sequential(*_filter(in_channels))
        self.head = Sequential(ReLU(), *_filter(_FEATURES), Conv2d(_FEATURES, classes, 1))
        torch.nn.init.constant_(self.output_bias(), RARE if classes == 1 else 0)
        self.multiple = max(self.context.multiple, _CELL)
        self.config = {
            "encoder": encoder,
            "classes": classes,
            "in_channels": in_channels,
            "object_width": None,
            "freeze": self.context.freeze,
            "licence": self.context.config["licence"],
            **self.when_loading,
        }
        if object_width is not None:
            self.adapt_to(object_width)

    @property
    def encoder(self) -> Module:
        return self.context.encoder

    @property
    def largest_tile(self) -> int:
        return 480 if self.context.zoom == 1 else 288

    def output_bias(self) -> Any:
        return self.head[-1].bias

    def adapt_to(self, object_width: float) -> None:
        if self.config["object_width"] is None:
            self.config["object_width"] = object_width
            self.probes.adapt_to(object_width)
            self.context.zoom = 2 if object_width < _FINEST_WIDTH else 1

    def _from_encoder(self, picture: Tensor) -> Tensor:
        height, width = picture.shape[-2:]
        picture = pad_to_multiple(picture, self.multiple)
        blurred = interpolate(avg_pool2d(picture, _CELL), scale_factor=_CELL, mode="bilinear")
        details = self.details(channels_last(_DETAIL_GAIN * (picture - blurred)))
        return self.head(details + channels_last(self.context(picture)))[..., :height, :width]

    def member_logits(self, image: Tensor) -> list[Tensor]:
        check_batch(image, self.in_channels)
        # All statistics of the picture come first, so that tiles find them at little cost.
        features = self.probes.stem(image)
        picture = self.front(image)
        return [self.probes.logits_from(features), self._from_encoder(picture)]

    def forward(self, image: Tensor) -> Tensor:
        first, second = self.member_logits(image)
        return (first + second) / 2
