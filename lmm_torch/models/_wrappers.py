"""Anyone's segmentation net behind one of our fronts or stems."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Module

from .._adapters.items import unpack_item
from .._adapters.nets import USUAL_MULTIPLE, contract_of, place_of, run_at_any_size, run_padded
from .._checks import integer
from .._conditions import required
from .._images import check_batch, intensities
from .._public import public
from ..light import InvariantStem, mean_light, measure_levels, to_density
from ._net import Net, register

_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# In units of density, by how much good light may pass that of the calibration: a third of a stop.
_MARGIN = 0.1


def _moments(normalize: Any, channels: int) -> list[Tensor]:
    """The mean and the deviation that ``normalize`` names."""
    moments: Any = _IMAGENET if normalize == "imagenet" else normalize or ((0,), (1,))
    if len(moments) != 2 or any(len(values) not in (1, channels) for values in moments):
        raise ValueError(
            f'normalize must be "imagenet", None, or a mean and a deviation for {channels} '
            f"channels; got {normalize!r}"
        )
    return [torch.tensor(values, dtype=torch.float32).view(-1, 1, 1) for values in moments]


def _range_of_light(well_lit: Any, channels: int) -> Tensor:
    """The lowest and the highest logarithm of each channel's light, ``(2, C, 1, 1)``."""
    if well_lit is None:
        # An empty range stands for no calibration.
        return torch.stack([torch.ones(channels, 1, 1), torch.zeros(channels, 1, 1)])
    items = [well_lit] if isinstance(well_lit, Tensor) else well_lit
    # The front sees no field of view, so neither may its calibration.
    images = (unpack_item(item).image for item in items)
    levels = -measure_levels(images, channels=channels).cpu()
    if not levels.max() > math.log(2 / 256):
        raise ValueError("well_lit must hold at least one picture that is not black")
    low, high = levels.aminmax(dim=0)
    return torch.stack([low - _MARGIN, high + _MARGIN])[..., None, None]


class WithFront(Net):
    """Puts a front before a model that you have trained, to use it as it is or to fine-tune it.

    The front does nothing to a picture whose light is within the range of ``well_lit``, so the
    model starts with its own results there. Beyond that range it LIP-subtracts more and more of
    the light. From half the range's width further on, it gives every exposure the same picture.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``, for any ``H`` and ``W``.

    Args:
        model: from segmentation_models_pytorch, torchvision or transformers, or any other that
            returns logits.
        well_lit: some of its training pictures, without ``Normalize``: a batch, a dataset or a
            loader. Leave it out only to load a state dict.
        normalize: what the model expects after ``[0, 1]``: ``"imagenet"``, a mean and a deviation
            per channel, or None for nothing.
        in_channels: those of the image.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``; or if ``well_lit`` holds no
            picture that is not black.

    Examples:
        >>> model, images = torch.nn.Conv2d(3, 5, 1), torch.rand(4, 3, 20, 30)
        >>> robust = models.WithFront(model, images, normalize=None)
        >>> torch.equal(robust(images), model(images))
        True
    """

    good_light: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(
        self,
        model: Module,
        well_lit: Tensor | Iterable[Any] | None = None,
        *,
        normalize: Literal["imagenet"] | Sequence[Sequence[float]] | None,
        in_channels: int = 3,
    ) -> None:
        super().__init__()
        self.model = model
        self.gives_logits = contract_of(model).gives_logits
        self.training = model.training
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.pool = AdaptiveAvgPool2d(1)
        mean, deviation = _moments(normalize, in_channels)
        self.register_buffer("mean", mean)
        self.register_buffer("deviation", deviation)
        self.register_buffer("good_light", _range_of_light(well_lit, in_channels))
        self.to(place_of(model, self.mean)[0])

    def relit(self, image: Tensor) -> Tensor:
        """What the model sees, before it is normalised."""
        check_batch(image, self.in_channels)
        low, high = self.good_light
        low = required(
            low, ~(low <= high), "WithFront needs well_lit pictures, or a state dict that had them"
        )
        image = image if image.is_floating_point() else intensities(image)
        level = -mean_light(to_density(image), mean=self.pool)
        half = (high - low) / 2
        beyond = level - level.clamp(low, high)
        gain = (-beyond - beyond.clamp(-half, half)).exp()
        return (image + (gain - 1) * (image + 1 / 255)).clamp(0, 1)

    @public()
    def forward(self, image: Tensor) -> Tensor:
        x = (self.relit(image) - self.mean) / self.deviation
        return run_at_any_size(self.model, x.to(place_of(self.model, x)[1]))


@register
class WithStem(Net):
    """An ``InvariantStem`` before a segmentation net of yours, to be trained together.

    The stem's features look nothing like a photograph, so pretrained weights are wasted behind it.
    For those, see ``WithFront`` and ``PretrainedNet``.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``, for any ``H`` and ``W``.

    Args:
        backbone: returns logits, or a dict with them under ``"out"`` as torchvision's models do.
        in_channels: the channels of the image.
        channels: those that the backbone takes.
        multiple: the backbone's input is padded to a multiple of this.
        regional: as in ``InvariantStem``.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> models.WithStem(torch.nn.Conv2d(3, 5, 1))(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 5, 20, 30])
    """

    def __init__(
        self,
        backbone: Module,
        in_channels: int = 3,
        channels: int = 3,
        multiple: int = USUAL_MULTIPLE,
        regional: bool = True,
    ) -> None:
        super().__init__()
        self.in_channels = in_channels
        self.multiple = integer(multiple, "multiple", 1)
        self.stem = InvariantStem(in_channels, channels, regional=regional)
        self.backbone = backbone
        self.gives_logits = contract_of(backbone).gives_logits
        self.config = {"backbone": backbone, "in_channels": in_channels, "channels": channels}
        self.config |= {"multiple": multiple, "regional": regional}

    def output_bias(self) -> Any:
        return self.backbone.output_bias() if isinstance(self.backbone, Net) else None

    @public()
    def forward(self, image: Tensor) -> Tensor:
        return run_padded(self.backbone, self.stem(image), self.multiple)
