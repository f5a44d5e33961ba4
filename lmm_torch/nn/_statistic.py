"""A statistic of the whole picture, also when a net is run in tiles."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import Module

from .._public import public


class PictureStatistic(Module):
    """Applies a function to the whole picture, even if ``Segmenter`` gives the net only a tile.

    A median or a noise level that a net takes in any other way differs from tile to tile. A mean
    can also be taken by ``torch.nn.AdaptiveAvgPool2d(1)``, which needs less memory.

    Args:
        function: takes ``(N, C, H, W)`` to a tensor whose shape does not depend on ``H`` and ``W``.
            Its input may be of a lower resolution than the picture.
        is_map: the function instead returns a map of its input's height and width, of which each
            tile gets its own part.

    Examples:
        >>> median = nn.PictureStatistic(lambda x: x.flatten(2).median(2).values)
        >>> median(torch.arange(9.0).view(1, 1, 3, 3))
        tensor([[4.]])
    """

    def __init__(self, function: Callable[[Tensor], Tensor], is_map: bool = False) -> None:
        super().__init__()
        self.function = function
        self.is_map = is_map

    @public()
    def forward(self, planes: Tensor) -> Tensor:
        return self.function(planes)
