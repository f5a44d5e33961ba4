"""Layers that learn how high a peak, or how deep a valley, counts."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from .. import functional as F
from .. import lip, probes
from .._checks import check_bound, check_tensor, integer
from .._conditions import DEFAULT_M, FirstInput, as_footprint, strict_checks
from .._public import public


class HDome(Module):
    """``functional.h_dome`` with an ``h`` per channel, which is learnt and stays in ``(0, M)``.

    Shapes: grey levels ``(N, channels, *size)`` or ``(channels, *size)``, to the same.

    Source: Vincent, IEEE Transactions on Image Processing, 1993.

    Args:
        channels: those of the image.
        h: the height that each starts at.
        footprint: the bool neighbourhood, whose axes are the spatial ones; by default 3x3.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.HDome(3, h=20)(torch.rand(2, 3, 8, 8) * 255).shape
        torch.Size([2, 3, 8, 8])
    """

    footprint: Tensor
    _operator = staticmethod(F.h_dome)

    def __init__(
        self,
        channels: int,
        h: float = 16.0,
        footprint: Tensor | None = None,
        M: float | None = None,
    ) -> None:
        super().__init__()
        self._first_input = FirstInput(M)
        M = DEFAULT_M if M is None else M
        check_bound(M)
        if not 0 < h < M:
            raise ValueError(f"h must lie between 0 and M={M:g}, got {h}")
        self.channels = integer(channels, "channels", 1)
        height = h if M == math.inf else -M * math.log1p(-h / M)
        # The logarithm of xi(h), so that any rate suits any M.
        self.weight = Parameter(torch.full((self.channels,), math.log(height)))
        with strict_checks():
            points = probes.box(3) if footprint is None else as_footprint(footprint, "footprint")
        # Not bool, since tools that average models do arithmetic on every buffer.
        self.register_buffer("footprint", points.to(self.weight.dtype))
        self.M = M
        self._first_h = h

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {"channels": self.channels, "h": self._first_h, "M": self.M}

    @property
    def h(self) -> Tensor:
        """In grey levels, one per channel."""
        return lip.xi_inverse(self.weight.exp().clamp(max=10 * self.M), M=self.M)

    @public(reads_values=True)
    def forward(self, f: Tensor) -> Tensor:
        check_tensor(f, "f")
        f = self._first_input.checked(f, type(self).__name__)
        axes = self.footprint.dim()
        channels = len(self.weight)
        if f.dim() - axes not in (1, 2) or f.shape[-axes - 1] != channels:
            raise ValueError(
                f"f must be (N, {channels}, *size) with {axes} spatial axes, got {tuple(f.shape)}"
            )
        return self._operator(f, self.h.view(-1, *(1,) * axes), self.footprint > 0.5, self.M)

    def extra_repr(self) -> str:
        return f"{len(self.weight)}, M={self.M:g}"


class HBasin(HDome):
    """``functional.h_basin`` with a learnt ``h``; the rest is as in ``HDome``.

    Source: Vincent, IEEE Transactions on Image Processing, 1993.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        channels: those of the image.
        h: the depth that each starts at.
        footprint: as in ``HDome``.
        M: as in ``HDome``.

    Examples:
        >>> nn.HBasin(3, h=20)(torch.rand(2, 3, 8, 8) * 255).shape
        torch.Size([2, 3, 8, 8])
    """

    _operator = staticmethod(F.h_basin)
