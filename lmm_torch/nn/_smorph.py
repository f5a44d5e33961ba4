"""A layer that learns which operator it is."""

from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn import Parameter

from .. import functional as F
from .._kernels.terms import Probe
from ..functional._geometry import Ints
from ._base import LayerOptions, Morphology

# Beyond this it is hard in float32 anyway.
_HARDEST = 10.0
_FIRST_SPREAD = 3.0


class SMorph(Morphology):
    """Learnable [smooth_morphology][lmm_torch.functional.smooth_morphology].

    Each output channel learns whether it dilates or erodes, and how hard.
    It commutes with ``f (+) c``.

    Shapes: ``(N, in_channels, *size)`` to ``(N, out_channels, *size)``.

    It takes the arguments of [Morphology][lmm_torch.nn.Morphology], but needs no temperature. The
    heights change sign with ``alpha``, so a low weight means an absent point for either operator.

    Source: Hermary et al., Journal of Mathematical Imaging and Vision 64, 2022.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Attributes:
        hardness: ``asinh(alpha)``, one per output channel, which is what learns.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.SMorph(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.smooth_morphology
    _merges = ("sum",)

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        *as_in_conv: Any,
        **options: Unpack[LayerOptions],
    ) -> None:
        if options.get("temperature") or options.get("learn_support"):
            raise ValueError("SMorph learns its own hardness, and takes no temperature or gates")
        super().__init__(in_channels, out_channels, kernel_size, *as_in_conv, **options)
        self.hardness = Parameter(self.weight.new_empty(self.out_channels))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights and the hardness again."""
        super().reset_parameters()
        if hasattr(self, "hardness"):
            # From 0 it can go either way. But means of the same channels would all be alike.
            spread = 0 if self.groups == self.in_channels else _FIRST_SPREAD
            self.hardness.uniform_(-spread, spread)

    @property
    def alpha(self) -> Tensor:
        """Per unit of ``weight``. Far above 0 a channel dilates, and far below it erodes."""
        hardness = self.hardness.to(torch.promote_types(self.hardness.dtype, torch.float32))
        return hardness.clamp(-_HARDEST, _HARDEST).sinh()

    def _weights(self, for_gradient: bool = False) -> Probe:
        sign = self.alpha.tanh().view(-1, *[1] * (self.weight.dim() - 1))
        return Probe(self.weight * sign, self.support)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"temperature": 0.0}

    def _operands(self, unit: float) -> dict[str, Any]:
        return {"alpha": self.alpha / unit, "unit": unit}
