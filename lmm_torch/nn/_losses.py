"""Losses that mind the shape of a mask."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import Module

from .. import functional as F
from .._checks import integer


class CLDiceLoss(Module):
    """[cldice_loss][lmm_torch.functional.cldice_loss] as a module.

    Shapes: ``forward(probabilities, target)`` takes two ``(N, C, *size)`` in ``[0, 1]``, with 1 to
    3 spatial axes, and returns a scalar.

    Args:
        iterations: as in ``functional.skeleton``.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Examples:
        >>> line = torch.zeros(1, 1, 5, 40)
        >>> line[..., 2, :] = 1
        >>> nn.CLDiceLoss(3)(line * (torch.arange(40) < 20), line).round(decimals=2)
        tensor(0.3200)
    """

    def __init__(self, iterations: int = 10, *, dims: int | None = None) -> None:
        super().__init__()
        self.iterations = integer(iterations, "iterations", 0)
        self.dims = dims

    def forward(self, probabilities: Tensor, target: Tensor) -> Tensor:
        return F.cldice_loss(probabilities, target, self.iterations, dims=self.dims)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"


class BoundaryLoss(Module):
    """[boundary_loss][lmm_torch.functional.boundary_loss] as a module.

    Shapes: as for ``CLDiceLoss``.

    Args:
        spacing: the size of a pixel along each spatial axis; by default 1.

    Examples:
        >>> nn.BoundaryLoss()(torch.rand(2, 1, 8, 8), torch.zeros(2, 1, 8, 8))
        tensor(0.)
    """

    def __init__(self, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        self.spacing = spacing

    def forward(self, probabilities: Tensor, target: Tensor) -> Tensor:
        return F.boundary_loss(probabilities, target, self.spacing)
