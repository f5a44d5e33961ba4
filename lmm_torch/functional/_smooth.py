"""One operator that runs from an erosion through the mean to a dilation."""

import math
from typing import Unpack

import torch
from torch import Tensor

from .. import _kernels
from .._kernels.isomorphism import unit_of
from .._kernels.residues import difference
from .._kernels.terms import Rank
from .._kernels.window import Window
from .._operands import as_tensor
from .._public import public
from ._call import Call, Options, Space

# The step of the central difference, as a fraction of alpha.
_STEP = 0.03


def _log_sum_exp(u: Tensor, w: Tensor, alpha: Tensor, window: Window) -> Tensor:
    """Of ``alpha`` times the terms, with one probe and one ``alpha`` for each group."""
    alpha = alpha.view(-1, 1, 1, 1, 1)
    image = (u.unflatten(1, (len(w), w.shape[1])) * alpha).flatten(1, 2)
    is_absent = w == -math.inf
    bank = (w.masked_fill(is_absent, 0) * alpha).masked_fill(is_absent, -math.inf)
    return _kernels.soft_select(image, bank, window, Rank(), 1, 1.0)


def _weighted_mean(u: Tensor, w: Tensor, alpha: Tensor, unit: Tensor, window: Window) -> Tensor:
    """It is the derivative of the log-sum-exp by ``alpha``, for which there is a kernel."""
    step = _STEP * (alpha.square() + unit**-2).sqrt()
    above = _log_sum_exp(u, w, alpha + step, window)
    below = _log_sum_exp(u, w, alpha - step, window)
    return difference(above, below) * (0.5 / step).view(-1, 1, 1, 1)


def _spread_of(u: Tensor, groups: int, unit: float) -> Tensor:
    """Half of each group's range where that is far beyond ``unit``, which would be too coarse."""
    if not u.numel():
        return u.new_full((), unit)
    values = u.detach().nan_to_num(0, 0, 0).unflatten(1, (groups, -1))
    axes = (0, 2, 3, 4, 5)
    half = (values.amax(axes) - values.amin(axes)) / 2
    return torch.where(half > 4 * unit, half, unit)


@public()
def smooth_morphology(
    f: Tensor,
    b: Tensor,
    alpha: Tensor | float,
    unit: float | None = None,
    **options: Unpack[Options],
) -> Tensor:
    """The mean of the terms ``t = f(x + h) (+) b(h)`` in xi-space, weighted by ``exp(alpha t)``.

    It tends to the largest term as ``alpha`` grows, is their mean at 0, and tends to the smallest
    as ``alpha`` falls. It commutes with ``f (+) c``, and has a gradient in ``alpha`` too. On a CPU
    float32 has an exact kernel. Otherwise it is a central difference in ``alpha``, which errs by
    under 0.1% of the terms' range.
    Pixels must be finite and below ``M``. An empty window gives 0.

    Source: Hermary et al., Journal of Mathematical Imaging and Vision 64, 2022.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        alpha: per unit of xi-space: a number, or one for each output channel.
        unit: about the range of the terms; by default ``M``. If that is infinite, it is 1, and
            rises with the range of ``f``.
        **options: the [shared options][lmm_torch.functional], but for ``temperature``.

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 3, 0, 0]), probes.box([3])
        >>> [round(F.smooth_morphology(f, b, a, M=math.inf)[1].item()) for a in (-9, 0, 9)]
        [0, 1, 3]
    """
    if options.get("temperature"):
        raise ValueError("smooth_morphology takes no temperature; alpha says how hard it is")
    call = Call(f, {"b": b}, {**options, "temperature": 1.0}, Space.GREY)
    if unit is None:
        unit = unit_of(call.M)
    u, w = call.enter()
    alpha = u.new_full((), alpha) if isinstance(alpha, (int, float)) else as_tensor(alpha).to(u)
    if alpha.dim() > 1 or alpha.numel() not in (1, len(w)):
        raise ValueError(f"alpha must be one number or {len(w)}, got {tuple(alpha.shape)}")
    u, window = call.entered_border.extend(u, call.geometry.window(u, w, False, False))

    exact = _kernels.weighted_mean(u, w, alpha.expand(len(w)), window)
    if exact is not None:
        return call.leave(exact)

    # Each output scales the image by its own alpha, so a group's outputs are taken in turn.
    groups = u.shape[1] // w.shape[1]
    may_be_coarse = call.M == math.inf and u.dtype != torch.float64
    spread = _spread_of(u, groups, unit) if may_be_coarse else u.new_full((), unit)
    banks = w.unflatten(0, (groups, -1)).unbind(1)
    alphas = alpha.expand(len(w)).reshape(groups, -1).unbind(1)
    means = [_weighted_mean(u, *each, spread, window) for each in zip(banks, alphas, strict=True)]
    return call.leave(means[0] if len(means) == 1 else torch.stack(means, 2).flatten(1, 2))
