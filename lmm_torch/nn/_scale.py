"""The layers that enter and leave the LIP grey scale."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .. import lip
from .._checks import check_bound
from .._operands import float_dtypes
from .._public import public


@public()
def _to_lip(image: Tensor, M: float) -> Tensor:
    f = lip.from_image(image, M)
    # Without autocast, 16-bit input means a model cast to 16 bits, whose next layer expects them.
    if image.is_floating_point() and image.dtype != f.dtype and not _autocasts(image):
        return f.to(image.dtype)
    return f


def _from_lip(f: Tensor, M: float) -> Tensor:
    return lip.to_image(f, float_dtypes(f)[0], M)


def _autocasts(tensor: Tensor) -> bool:
    return not tensor.is_meta and torch.is_autocast_enabled(tensor.device.type)


# torch.fx then records one call, instead of tracing the checks.
torch.fx.wrap("_to_lip")
torch.fx.wrap("_from_lip")


class _Conversion(Module):
    def __init__(self, M: float = 256) -> None:
        super().__init__()
        check_bound(M)
        self.M = M

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {"M": self.M}

    def extra_repr(self) -> str:
        return f"M={self.M}"


class ToLIP(_Conversion):
    """``lip.from_image`` as a layer: an image of any shape to grey levels of that shape.

    Args:
        M: the level of black.

    Raises:
        ValueError: if a float image lies far outside ``[0, 1]``.

    Examples:
        >>> nn.ToLIP()(torch.tensor([0.0, 1.0]))
        tensor([255.,   0.])
    """

    def forward(self, image: Tensor) -> Tensor:
        return _to_lip(image, self.M)


class FromLIP(_Conversion):
    """``lip.to_image`` as a layer: grey levels of any shape to floats, clipped to ``[0, 1]``.

    Args:
        M: the level of black.

    Raises:
        ValueError: if ``M`` is not positive.

    Examples:
        >>> nn.FromLIP()(torch.tensor([255.0, 0.0]))
        tensor([0., 1.])
    """

    def forward(self, f: Tensor) -> Tensor:
        return _from_lip(f, self.M)
