"""Segmentation nets on a pretrained encoder, and their decoders."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Identity, Module, ModuleList, ReLU, Sequential
from torch.nn.functional import interpolate

from .._checks import check_choice, integer
from .._images import channels_last, check_batch, intensities, pad_to_multiple
from .._public import public
from ..light import ContrastFront, InvariantFront
from . import _timm
from ._net import Net, register


class PyramidDecoder(Module):
    """Adds the levels up from the coarsest, as a feature pyramid does (Lin et al., CVPR 2017).

    Args:
        channels: those of each feature map, from the finest on.
        width: its own channels.
        classes: the number of logits, which have the size of the finest map.

    Examples:
        >>> features = [torch.rand(1, 4, 8, 8), torch.rand(1, 6, 4, 4)]
        >>> models.PyramidDecoder([4, 6], 16, 5)(features).shape
        torch.Size([1, 5, 8, 8])
    """

    def __init__(self, channels: list[int], width: int, classes: int) -> None:
        super().__init__()
        self.laterals = ModuleList(
            Sequential(Conv2d(n, width, 1, bias=False), BatchNorm2d(width)) for n in channels
        )
        mix = Conv2d(width, width, 3, padding=1, bias=False)
        self.head = Sequential(ReLU(), mix, BatchNorm2d(width), ReLU(), Conv2d(width, classes, 1))

    def forward(self, features: list[Tensor]) -> Tensor:
        levels = [lateral(x) for lateral, x in zip(self.laterals, features, strict=True)]
        total = levels.pop()
        for level in reversed(levels):
            total = level + interpolate(total, level.shape[-2:], mode="bilinear")
        return self.head(total)


# A model file can name only these.
DECODERS = {"pyramid": PyramidDecoder}


_FINEST = 4
_COARSEST = 64
# The side of the picture on which an encoder of unknown strides is tried.
_TRIAL_SIDE = 128

register(ContrastFront)
register(InvariantFront)


def _front_for(front: str | Module | None, channels: int) -> Module:
    if front is None:
        return Identity()
    if isinstance(front, Module):
        return front
    check_choice(front, "front", ("auto", "contrast", "frozen", "learnable"))
    if front == "contrast":
        return ContrastFront(channels)
    return InvariantFront(channels, learnable=front == "learnable")


def _per_channel(values: tuple[float, ...], channels: int) -> Tensor:
    moments = torch.tensor(values)
    if len(moments) != channels:
        moments = moments.mean().repeat(channels)
    return moments.view(-1, 1, 1)


@register
class PretrainedNet(Net):
    """A front, an encoder and a decoder, each of which can be swapped.

    An encoder from timm needs the ``train`` extra. The model file holds every weight, so only
    building the net with ``pretrained`` uses the network.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``, for any ``H`` and ``W``.

    Args:
        encoder: a name from ``timm.list_models()``; or a module that returns a list of feature
            maps, from the finest on, to which ``pretrained`` and ``stride`` do not apply.
        classes: the number of logits; 1 for two classes.
        in_channels: those of the image. timm adapts the first layer's weights to them.
        front: ``"contrast"`` for a ``ContrastFront``; an ``InvariantFront`` that is ``"frozen"`` or
            ``"learnable"``; ``"auto"`` for the first with two classes and the second with more; any
            module that returns a picture in ``[0, 1]``; or None.
        pretrained: download the encoder's weights; or the path of a file that holds them.
        stride: the encoder ends at the level whose pixels are this wide. 32 sees further, and takes
            about half as long again.
        zoom: enlarge pictures by this factor, for objects of a few pixels.
        width: the decoder's channels.
        freeze: keep the encoder's first stage, and the statistics of all its batch norms, as they
            are. A short run is then faster and more robust. By default, if it is pretrained.
        decoder: ``"pyramid"``; or what builds one from ``(channels, width, classes)``, as the class
            ``PyramidDecoder`` does. Its logits may be of any resolution.
        licence: that of the encoder's weights, which a model file keeps. timm knows that of its
            own. One that is not known to be permissive gets a warning.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``; or if timm has no such encoder,
            or its weights cannot be downloaded.
        FileError: if a file of weights does not fit the encoder.

    Examples:
        >>> models.PretrainedNet(classes=5, pretrained=False)(torch.rand(2, 3, 40, 50)).shape
        torch.Size([2, 5, 40, 50])
    """

    when_loading: ClassVar[dict[str, Any]] = {"pretrained": False}
    mean: Tensor
    deviation: Tensor

    def __init__(
        self,
        encoder: str | Module = "resnet18",
        classes: int = 1,
        in_channels: int = 3,
        front: Literal["auto", "contrast", "frozen", "learnable"] | Module | None = "frozen",
        pretrained: bool | str = True,
        stride: int = 16,
        zoom: float = 1.0,
        width: int = 64,
        freeze: bool | None = None,
        decoder: str | Callable[..., Module] = "pyramid",
        licence: str | None = None,
    ) -> None:
        super().__init__()
        if not 0.125 <= zoom <= 8:
            raise ValueError(f"zoom must lie between 1/8 and 8, got {zoom}")
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.zoom = zoom
        if freeze is None:
            freeze = isinstance(encoder, str) and bool(pretrained)
        self.freeze = freeze
        if front == "auto":
            # Scenes gain nothing from the contrast front, and a timed run loses steps to it.
            front = "contrast" if classes <= 2 else "frozen"
        self.config = {
            "encoder": encoder,
            "classes": classes,
            "in_channels": in_channels,
            "front": front,
            "stride": stride,
            "zoom": zoom,
            "width": width,
            "freeze": freeze,
            "decoder": decoder,
            **self.when_loading,
        }
        self.front = _front_for(front, in_channels)

        if isinstance(encoder, Module):
            self.encoder = encoder
            channels, strides = self._measure_levels()
        else:
            stride = integer(stride, "stride", _FINEST)
            self.encoder = _timm.encoder(encoder, pretrained, in_channels, stride)
            channels, strides = _timm.levels_in(self.encoder)
        if isinstance(encoder, str) and pretrained:
            licence = licence or _timm.licence_of(self.encoder)
        self.config["licence"] = licence
        _timm.warn_unless_permissive(licence)
        self.multiple = self._measure_multiple(max(strides))
        trained_on = getattr(self.encoder, "pretrained_cfg", {})
        self.register_buffer("mean", _per_channel(trained_on.get("mean", (0.5,)), in_channels))
        self.register_buffer("deviation", _per_channel(trained_on.get("std", (0.5,)), in_channels))

        if isinstance(decoder, str):
            check_choice(decoder, "decoder", tuple(DECODERS))
            decoder = DECODERS[decoder]
        self.decoder = decoder(channels, integer(width, "width", 1), integer(classes, "classes", 1))

        # A plain transformer has all its levels at the end, so there is no first stage.
        self._choose_what_learns(freezes_first_stage=freeze and len(set(strides)) > 1)
        self.to(memory_format=torch.channels_last).train()

    def _encode(self, x: Tensor) -> list[Tensor]:
        features = self.encoder(x)
        if getattr(self.encoder, "output_fmt", None) == "NHWC":
            return [level.movedim(-1, 1) for level in features]
        return features

    def _try_encoder(self, height: int, width: int) -> list[Tensor]:
        self.encoder.eval()
        try:
            features = self._encode(torch.zeros(1, self.in_channels, height, width))
        except (AssertionError, RuntimeError) as error:
            raise ValueError(
                f"{self.config['encoder']!s:.60} takes pictures of one size only; choose another "
                f"encoder ({error})"
            ) from error
        if not isinstance(features, (list, tuple)):
            raise ValueError("an encoder must return a list of feature maps, from the finest on")
        return features

    @torch.no_grad()
    def _measure_levels(self) -> tuple[list[int], list[int]]:
        """The channels and the stride of each feature map."""
        features = self._try_encoder(_TRIAL_SIDE, _TRIAL_SIDE)
        channels = [level.shape[1] for level in features]
        strides = [round(_TRIAL_SIDE / level.shape[-1]) for level in features]
        return channels, strides

    @torch.no_grad()
    def _measure_multiple(self, stride: int) -> int:
        """Some encoders, such as HRNet, also compute levels that are coarser than those we take."""
        multiple = stride
        while multiple < _COARSEST:
            try:
                self._try_encoder(3 * multiple, 5 * multiple)
                break
            except ValueError:
                multiple *= 2
        return multiple

    @torch.enable_grad()
    @torch.inference_mode(False)
    def _choose_what_learns(self, freezes_first_stage: bool) -> None:
        """Gradients show which weights are in the first stage, and which are in none."""
        features = self._try_encoder(4 * self.multiple, 6 * self.multiple)
        sums = [level.sum() for level in features if level.requires_grad]
        weights = [weight for weight in self.encoder.parameters() if weight.requires_grad]
        if not sums:
            return
        of_first = torch.autograd.grad(sums[0], weights, retain_graph=True, allow_unused=True)
        of_all = torch.autograd.grad(sums, weights, allow_unused=True)
        for weight, early, used in zip(weights, of_first, of_all, strict=True):
            is_frozen = freezes_first_stage and early is not None
            weight.requires_grad_(used is not None and not is_frozen)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.freeze:
            for part in self.encoder.modules():
                if hasattr(part, "running_mean"):
                    part.training = False
        return self

    def _standardised(self, picture: Tensor) -> Tensor:
        return (picture.to(self.mean.dtype) - self.mean) / self.deviation

    def _decoded(self, x: Tensor) -> Tensor:
        """At the decoder's own resolution."""
        return self.decoder(self._encode(channels_last(x)))

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        x = self.front(image if image.is_floating_point() else intensities(image))
        x = self._standardised(x)
        size = x.shape[-2:]
        if self.zoom != 1:
            # ONNX rounds only floats.
            zoomed = [math.ceil(length * float(self.zoom)) for length in size]
            x = interpolate(x, zoomed, mode="bilinear")
        rows, columns = x.shape[-2:]
        x = pad_to_multiple(x, self.multiple)

        logits = self._decoded(x).to(self.mean.dtype).contiguous()

        # With a zoom and no padding to cut off, one interpolation does it all.
        is_open = torch.compiler.is_exporting()
        if self.zoom == 1 or is_open or x.shape[-2:] != (rows, columns):
            logits = interpolate(logits, x.shape[-2:], mode="bilinear")[..., :rows, :columns]
        if self.zoom != 1:
            logits = interpolate(logits, size, mode="bilinear")
        return logits
