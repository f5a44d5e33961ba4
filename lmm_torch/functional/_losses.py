"""Losses that mind the shape of a mask."""

import torch
from torch import Tensor

from .._checks.arguments import check_tensor, require
from ._skeleton import skeleton

_SMOOTH = 1.0
_TINY = 1e-4


def _share_of_skeleton(own: Tensor, other: Tensor, iterations: int) -> Tensor:
    """For each item, how much of one map's skeleton lies within the other."""
    is_beyond = (own < -_TINY) | (own > 1 + _TINY)
    advice = "apply a sigmoid or a softmax first"
    require(~is_beyond, f"probabilities and target must lie in [0, 1]; {advice}")
    lines = skeleton(own, iterations, own.dim() - 2).flatten(1)
    within = (lines * other.flatten(1)).sum(1)
    return (within + _SMOOTH) / (lines.sum(1) + _SMOOTH)


def cldice_loss(probabilities: Tensor, target: Tensor, iterations: int = 10) -> Tensor:
    """One less the soft clDice of Shit et al. (CVPR 2021), as a mean over the batch.

    It asks how much of each one's soft skeleton lies within the other, so a gap in a thin line
    costs as much as one in a thick line. Use it beside cross-entropy or Dice. It equals MONAI's
    ``SoftclDiceLoss``. All channels count, so leave out that of a background. Two empty maps give
    about 0, and NaN gives NaN.

    Args:
        probabilities: ``(N, C, *size)`` in ``[0, 1]``, with 1 to 3 spatial axes.
        target: the same.
        iterations: as in ``skeleton``.

    Examples:
        >>> line = torch.zeros(1, 1, 5, 40)
        >>> line[..., 2, :] = 1
        >>> F.cldice_loss(line * (torch.arange(40) < 20), line).round(decimals=2)
        tensor(0.3200)
    """
    check_tensor(probabilities, "probabilities")
    check_tensor(target, "target")
    if probabilities.shape != target.shape or not 3 <= target.dim() <= 5:
        raise ValueError(
            "probabilities and target must both be (N, C, *size) with 1 to 3 spatial axes, got "
            f"{tuple(probabilities.shape)} and {tuple(target.shape)}"
        )
    dtype = torch.promote_types(probabilities.dtype, torch.float32)
    probabilities = probabilities.to(dtype)
    target = target.to(dtype)
    precision = _share_of_skeleton(probabilities, target, iterations)
    recall = _share_of_skeleton(target, probabilities, iterations)
    return (1 - 2 * precision * recall / (precision + recall + _TINY)).mean()
