"""Anyone's segmentation net behind the stem."""

from typing import Any

from torch import Tensor
from torch.nn import Module

from .._adapters.nets import USUAL_MULTIPLE, run_padded
from .._checks import integer
from ..light import InvariantStem
from ._net import Net
from ._registry import register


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

    Examples:
        >>> models.WithStem(torch.nn.Conv2d(3, 5, 1))(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 5, 20, 30])
    """

    gives_logits = None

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
        self.config = {"backbone": backbone, "in_channels": in_channels, "channels": channels}
        self.config |= {"multiple": multiple, "regional": regional}

    def output_bias(self) -> Any:
        return self.backbone.output_bias() if isinstance(self.backbone, Net) else None

    def forward(self, image: Tensor) -> Tensor:
        return run_padded(self.backbone, self.stem(image), self.multiple)
