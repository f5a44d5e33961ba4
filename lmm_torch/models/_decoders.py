"""Decoders: from an encoder's feature maps, finest first, to logits."""

from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Module, ModuleList, ReLU, Sequential
from torch.nn.functional import interpolate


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
