"""Layers of unbounded reach, with one weight for each channel."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from .. import functional as F
from .._checks import check_bound, check_choice, check_tensor, integer
from .._conditions import DEFAULT_M, FirstInput
from .._operands import float_dtypes
from .._public import public

_OPERATORS = ("dilation", "erosion", "opening", "closing")


class Parabolic(Module):
    """A [parabolic operator][lmm_torch.functional.parabolic_dilation] whose width learns.

    Shapes: grey levels ``(N, channels, *size)`` or ``(channels, *size)``, to the same.

    Args:
        channels: those of the image, each of which has a width of its own.
        operator: ``"dilation"``, ``"erosion"``, ``"opening"`` or ``"closing"``.
        width: the one that each starts at, in pixels.
        dims: how many of the last axes are spatial.
        M: the level of black, by default 256; ``math.inf`` for features inside a net.

    Attributes:
        weight: the logarithms of the widths.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.Parabolic(3, "opening")(torch.rand(2, 3, 8, 8) * 255).shape
        torch.Size([2, 3, 8, 8])
    """

    def __init__(
        self,
        channels: int,
        operator: str = "dilation",
        width: float = 2.0,
        dims: int = 2,
        M: float | None = None,
    ) -> None:
        super().__init__()
        self._first_input = FirstInput(M)
        M = DEFAULT_M if M is None else M
        check_bound(M)
        check_choice(operator, "operator", _OPERATORS)
        if not 0 < width < math.inf:
            raise ValueError(f"width must be a finite number above 0, got {width}")
        self.channels = integer(channels, "channels", 1)
        self.weight = Parameter(torch.full((self.channels,), math.log(width)))
        self.operator = operator
        self.dims = integer(dims, "dims", 1)
        self.M = M

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {
            "channels": self.channels,
            "operator": self.operator,
            "dims": self.dims,
            "M": self.M,
        }

    @property
    def width(self) -> Tensor:
        """In pixels, one per channel."""
        return self.weight.to(float_dtypes(self.weight)[1]).exp()

    @public()
    def forward(self, f: Tensor) -> Tensor:
        check_tensor(f, "f")
        f = self._first_input.checked(f, type(self).__name__)
        if f.dim() - self.dims not in (1, 2) or f.shape[-self.dims - 1] != len(self.weight):
            raise ValueError(
                f"f must be (N, {len(self.weight)}, *size) with {self.dims} spatial axes, got "
                f"{tuple(f.shape)}"
            )
        operator = getattr(F, f"parabolic_{self.operator}")
        return operator(f, self.width.view(-1, *[1] * self.dims), self.dims, self.M)

    def extra_repr(self) -> str:
        return f"{len(self.weight)}, {self.operator!r}, M={self.M:g}"
