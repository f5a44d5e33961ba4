"""A segmentation net on a pretrained encoder, behind a front that exposure cannot pass."""

import math
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Identity, Module, ModuleList, ReLU, Sequential
from torch.nn.functional import interpolate, pad

from .._checks.arguments import check_choice, integer
from .._operands.images import check_batch, intensities
from ..light import InvariantFront
from . import _timm
from ._net import Net
from ._registry import register

_FINEST = 4

register(InvariantFront)


class _Pyramid(Module):
    """Adds the levels up from the coarsest, as a feature pyramid does (Lin et al., CVPR 2017)."""

    def __init__(self, channels: list[int], width: int, classes: int) -> None:
        super().__init__()
        self.laterals = ModuleList(
            Sequential(Conv2d(n, width, 1, bias=False), BatchNorm2d(width)) for n in channels
        )
        mix = Conv2d(width, width, 3, padding=1, bias=False)
        self.head = Sequential(ReLU(), mix, BatchNorm2d(width), ReLU(), Conv2d(width, classes, 1))

    def forward(self, features: list[Tensor]) -> Tensor:
        *finer, total = (lateral(x) for lateral, x in zip(self.laterals, features, strict=True))
        for level in reversed(finer):
            total = level + interpolate(total, level.shape[-2:], mode="bilinear")
        return self.head(total)


@register
class PretrainedNet(Net):
    """An ``InvariantFront``, any timm encoder, and a light decoder. It needs the ``train`` extra.

    Its model file holds every weight, so only building it with ``pretrained`` uses the network.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``, for any ``H`` and ``W``.

    Args:
        encoder: a name from ``timm.list_models()``.
        classes: the number of logits; 1 for two classes.
        in_channels: those of the image. timm adapts the first layer's weights to them.
        front: an ``InvariantFront`` that is ``"frozen"`` or ``"learnable"``; any module that
            returns a picture in ``[0, 1]``; or None.
        pretrained: download the encoder's weights; or the path of a file that holds them.
        stride: the encoder ends at the level whose pixels are this wide. 32 sees further, and takes
            about half as long again.
        zoom: enlarge pictures by this factor, for objects of a few pixels.
        width: the decoder's channels.
        freeze: keep the encoder's first stage, and the statistics of all its batch norms, as they
            are. A short run is then faster and more robust. By default, if it is pretrained.

    Examples:
        >>> models.PretrainedNet(classes=5, pretrained=False)(torch.rand(2, 3, 40, 50)).shape
        torch.Size([2, 5, 40, 50])
    """

    when_loading: ClassVar[dict[str, Any]] = {"pretrained": False}
    mean: Tensor
    deviation: Tensor

    def __init__(
        self,
        encoder: str = "resnet18",
        classes: int = 1,
        in_channels: int = 3,
        front: Literal["frozen", "learnable"] | Module | None = "frozen",
        pretrained: bool | str = True,
        stride: int = 16,
        zoom: float = 1.0,
        width: int = 64,
        freeze: bool | None = None,
    ) -> None:
        super().__init__()
        if not 0.125 <= zoom <= 8:
            raise ValueError(f"zoom must lie between 1/8 and 8, got {zoom}")
        self.in_channels, self.zoom = integer(in_channels, "in_channels", 1), zoom
        self.freeze = bool(pretrained) if freeze is None else freeze
        self.config = {"encoder": encoder, "classes": classes, "in_channels": in_channels}
        self.config |= {"front": front, "stride": stride, "zoom": zoom, "width": width}
        self.config |= {"freeze": self.freeze, **self.when_loading}
        if isinstance(front, str):
            check_choice(front, "front", ("frozen", "learnable"))
            front = InvariantFront(in_channels, learnable=front == "learnable")
        self.front = Identity() if front is None else front
        levels = _timm.levels_of(encoder, integer(stride, "stride", _FINEST))
        self.encoder = _timm.encoder(encoder, pretrained, in_chans=in_channels, out_indices=levels)
        info, known = self.encoder.feature_info, getattr(self.encoder, "pretrained_cfg", {})
        self.multiple = max(info.reduction())
        for name, key in (("mean", "mean"), ("deviation", "std")):
            values = torch.tensor(known.get(key, (0.5,)))
            values = values if len(values) == in_channels else values.mean().repeat(in_channels)
            self.register_buffer(name, values.view(-1, 1, 1))
        self.decoder = _Pyramid(
            info.channels(), integer(width, "width", 1), integer(classes, "classes", 1)
        )
        self._try_encoder(encoder)
        self.to(memory_format=torch.channels_last).train()

    @torch.enable_grad()
    @torch.inference_mode(False)
    def _try_encoder(self, name: str) -> None:
        """Its gradients show which weights are in the first stage, and which are in none."""
        blank = torch.zeros(1, self.in_channels, 4 * self.multiple, 6 * self.multiple)
        try:
            features = self.encoder.eval()(blank)
        except (AssertionError, RuntimeError) as error:
            raise ValueError(
                f"{name} takes pictures of one size only; choose another encoder ({error})"
            ) from error
        weights = list(self.encoder.parameters())
        first, every = (
            torch.autograd.grad(total, weights, retain_graph=True, allow_unused=True)
            for total in (features[0].sum(), torch.stack([level.sum() for level in features]).sum())
        )
        # A plain transformer has all its levels at the end, so there is no first stage.
        has_stages = len(set(self.encoder.feature_info.reduction())) > 1
        for weight, early, used in zip(weights, first, every, strict=True):
            is_frozen = self.freeze and has_stages and early is not None
            weight.requires_grad_(used is not None and not is_frozen)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for part in self.encoder.modules() if self.freeze else ():
            if hasattr(part, "running_mean"):
                part.training = False
        return self

    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        x = self.front(image if image.is_floating_point() else intensities(image))
        x = (x.to(self.mean.dtype) - self.mean) / self.deviation
        (height, width), cell = x.shape[-2:], self.multiple
        if self.zoom != 1:
            x = interpolate(x, [math.ceil(n * self.zoom) for n in (height, width)], mode="bilinear")
        rows, columns = x.shape[-2:]
        x = pad(x, (0, -columns % cell, 0, -rows % cell), "replicate")
        features = self.encoder(x.movedim(1, -1).contiguous().movedim(-1, 1))
        if getattr(self.encoder, "output_fmt", None) == "NHWC":
            features = [level.movedim(-1, 1) for level in features]
        logits = self.decoder(features).to(self.mean.dtype).contiguous()
        if self.zoom == 1 or x.shape[-2:] != (rows, columns):
            logits = interpolate(logits, x.shape[-2:], mode="bilinear")[..., :rows, :columns]
        return logits if self.zoom == 1 else interpolate(logits, (height, width), mode="bilinear")
