"""A loss that minds whether thin structures stay connected."""

import torch
from torch import Tensor
from torch.nn import Module

from .. import functional as F
from .._checks.arguments import check_tensor, integer, require

_SMOOTH = 1.0
_TINY = 1e-4


class CLDiceLoss(Module):
    """One less the soft clDice of Shit et al. (CVPR 2021), as a mean over the batch.

    It asks how much of each one's soft skeleton lies within the other, so a gap in a thin line
    costs as much as one in a thick line. Use it beside cross-entropy or Dice. It equals MONAI's
    ``SoftclDiceLoss``. All channels count, so leave out that of a background. Two empty maps give
    about 0, and NaN gives NaN.

    Shapes: ``forward(probabilities, target)`` takes two ``(N, C, *size)`` in ``[0, 1]``, with 1 to
    3 spatial axes, and returns a scalar.

    Args:
        iterations: as in ``functional.skeleton``.

    Examples:
        >>> line = torch.zeros(1, 1, 5, 40)
        >>> line[..., 2, :] = 1
        >>> nn.CLDiceLoss(3)(line * (torch.arange(40) < 20), line).round(decimals=2)
        tensor(0.3200)
    """

    def __init__(self, iterations: int = 10) -> None:
        super().__init__()
        self.iterations = integer(iterations, "iterations", 0)

    def forward(self, probabilities: Tensor, target: Tensor) -> Tensor:
        check_tensor(probabilities, "probabilities")
        check_tensor(target, "target")
        if probabilities.shape != target.shape or not 3 <= target.dim() <= 5:
            raise ValueError(
                "probabilities and target must both be (N, C, *size) with 1 to 3 spatial axes, got "
                f"{tuple(probabilities.shape)} and {tuple(target.shape)}"
            )
        dtype = torch.promote_types(probabilities.dtype, torch.float32)
        pair = (probabilities.to(dtype), target.to(dtype))
        shares = []
        for own, other in (pair, pair[::-1]):
            require(
                ~((own < -_TINY) | (own > 1 + _TINY)),
                "probabilities and target must lie in [0, 1]; apply a sigmoid or a softmax first",
            )
            lines = F.skeleton(own, self.iterations, own.dim() - 2).flatten(1)
            shares.append(((lines * other.flatten(1)).sum(1) + _SMOOTH) / (lines.sum(1) + _SMOOTH))
        precision, recall = shares
        return (1 - 2 * precision * recall / (precision + recall + _TINY)).mean()

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"
