"""Losses that mind the shape of a mask."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import probes
from .._checks import check_tensor, may_read, require, warn
from .._operands import check_implied
from ._basic import erosion
from ._binary import signed_distance, skeleton

_SMOOTH = 1.0
_TINY = 1e-4
# More channels than this are more likely the rows of a picture.
_MOST_SIGNALS = 4


def _check_range(values: Tensor) -> None:
    is_beyond = (values < -_TINY) | (values > 1 + _TINY)
    advice = "apply a sigmoid or a softmax first"
    require(~is_beyond, f"probabilities and target must lie in [0, 1]; {advice}")


def _share_of_skeleton(own: Tensor, other: Tensor, iterations: int) -> Tensor:
    """For each item, how much of one map's skeleton lies within the other."""
    _check_range(own)
    lines = skeleton(own, iterations, own.dim() - 2).flatten(1)
    within = (lines * other.flatten(1)).sum(1)
    return (within + _SMOOTH) / (lines.sum(1) + _SMOOTH)


def _check_maps(probabilities: Tensor, target: Tensor, dims: int | None) -> None:
    check_tensor(probabilities, "probabilities")
    check_tensor(target, "target")
    if probabilities.shape != target.shape or not 3 <= target.dim() <= 5:
        raise ValueError(
            "probabilities and target must both be (N, C, *size) with 1 to 3 spatial axes, got "
            f"{tuple(probabilities.shape)} and {tuple(target.shape)}"
        )
    check_implied(dims, target.dim() - 2, "each map, beside its batch and its channels,")
    if dims is None and target.dim() == 3 and target.shape[1] > _MOST_SIGNALS:
        raise ValueError(
            f"maps of {tuple(target.shape)} may be pictures or signals; give pictures a channel "
            "axis with unsqueeze(1), and for signals pass dims=1"
        )


def _warn_if_too_thick(target: Tensor, iterations: int) -> None:
    """What the erosions do not reach has no skeleton, so missing it would cost nothing."""
    if not may_read(target) or not target.numel():
        return
    diamond = probes.diamond(iterations + 1, target.dim() - 2, device=target.device)
    if erosion(target > 0.5, diamond).any():
        warn(
            f"the target is thicker than {iterations} iterations can thin, so clDice does not see "
            "all of it; raise iterations to half its width"
        )


def cldice_loss(
    probabilities: Tensor, target: Tensor, iterations: int = 10, *, dims: int | None = None
) -> Tensor:
    """One less the soft clDice of Shit et al. (CVPR 2021), as a mean over the batch.

    It asks how much of each one's soft skeleton lies within the other, so a gap in a thin line
    costs as much as one in a thick line. Use it beside cross-entropy or Dice. It equals MONAI's
    ``SoftclDiceLoss``. All channels count, so leave out that of a background. Two empty maps give
    about 0, and NaN gives NaN.

    Args:
        probabilities: ``(N, C, *size)`` in ``[0, 1]``, with 1 to 3 spatial axes.
        target: the same.
        iterations: as in ``skeleton``.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Examples:
        >>> line = torch.zeros(1, 1, 5, 40)
        >>> line[..., 2, :] = 1
        >>> F.cldice_loss(line * (torch.arange(40) < 20), line).round(decimals=2)
        tensor(0.3200)
    """
    _check_maps(probabilities, target, dims)
    dtype = torch.promote_types(probabilities.dtype, torch.float32)
    probabilities = probabilities.to(dtype)
    target = target.to(dtype)
    precision = _share_of_skeleton(probabilities, target, iterations)
    recall = _share_of_skeleton(target, probabilities, iterations)
    _warn_if_too_thick(target, iterations)
    return (1 - 2 * precision * recall / (precision + recall + _TINY)).mean()


def boundary_loss(
    probabilities: Tensor,
    target: Tensor,
    spacing: Sequence[float] | None = None,
    *,
    dims: int | None = None,
) -> Tensor:
    """The mean of the probabilities times the target's ``signed_distance``.

    It charges a wrong pixel by how far it lies from the contour, and is negative for a good
    prediction. Use it beside cross-entropy or Dice. A map whose target is empty or full has no
    contour, and counts as 0. All channels count, so leave out that of a background.

    Source: Kervadec et al., Medical Imaging with Deep Learning, 2019.

    Args:
        probabilities: ``(N, C, *size)`` in ``[0, 1]``, with 1 to 3 spatial axes.
        target: the same, and true above one half.
        spacing: the size of a pixel along each spatial axis; by default 1.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Examples:
        >>> target = torch.tensor([[[0.0, 0, 1, 1]]])
        >>> F.boundary_loss(target, target)
        tensor(-0.7500)
    """
    _check_maps(probabilities, target, dims if spacing is None else target.dim() - 2)
    spacing = (1,) * (target.dim() - 2) if spacing is None else spacing
    if len(spacing) != target.dim() - 2:
        raise ValueError(f"spacing must hold {target.dim() - 2} numbers, got {spacing!r}")
    _check_range(probabilities)
    _check_range(target.float())
    distances = signed_distance(target > 0.5, spacing).nan_to_num(posinf=0, neginf=0)
    return (probabilities * distances).mean()
