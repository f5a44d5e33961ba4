"""Operators that slide a probe once: dilation, erosion, rank filters and their residues."""

import math
from typing import Unpack

from torch import Tensor

from .._checks import check_quantile, integer
from .._kernels.residues import bump, difference
from .._kernels.terms import OWN_QUANTILES, PARTS, Probe, Rank, quantile_rank
from ._call import Call
from ._operator import Gives, operator
from ._plan import Options


@operator(Gives.TERM, slides_once=True)
def dilation(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """``max_h f(x - h) (+) b(h)``: spreads what is dark. An empty window gives ``-inf``.

    Source: equation 9 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> F.dilation(torch.tensor([0.0, 0, 128, 0, 0]), torch.tensor([0.0, 64, 0]))
        tensor([ 64., 128., 160., 128.,  64.])
    """
    call = Call(dilation, f, [b], options)
    u, w = call.enter()
    return call.leave(call.dilate(u, w))


@operator(Gives.TERM, slides_once=True)
def erosion(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """``min_h f(x + h) (-) b(h)``: spreads what is bright. An empty window gives ``M``.

    Source: equation 10 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 9, 0, 5, 5, 5, 0]), probes.box([3])
        >>> F.erosion(f, b)
        tensor([0., 0., 0., 0., 0., 5., 0., 0.])
    """
    call = Call(erosion, f, [b], options)
    u, w = call.enter()
    return call.leave(call.erode(u, w))


@operator(Gives.TERM, slides_once=True)
def rank_max(f: Tensor, b: Tensor, k: int, **options: Unpack[Options]) -> Tensor:
    """A dilation that takes the ``k``-th largest term; ``k=1`` is the dilation.

    Where the border leaves fewer than ``k`` points, it takes the last one; for a rank that follows
    them, see ``quantile``. With a temperature, the first ``k - 1`` terms are dropped and the rest
    are summed softly.

    Source: equation 19 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        k: the rank, from 1 to the size of the support.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty or has fewer than ``k`` points, or an option is invalid. If ``M`` matters and is
            not given, also for an image that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 9, 0, 5, 5, 5, 0]), probes.box([3])
        >>> F.rank_max(f, b, 2)
        tensor([0., 0., 0., 5., 5., 5., 5., 0.])
    """
    call = Call(rank_max, f, [b], options)
    k = integer(k, "k", 1)
    u, w = call.enter([k])
    return call.leave(call.dilate(u, w, Rank(k)))


@operator(Gives.TERM, slides_once=True)
def rank_min(f: Tensor, b: Tensor, k: int, **options: Unpack[Options]) -> Tensor:
    """An erosion that takes the ``k``-th smallest term; ``k=1`` is the erosion.

    Where the border leaves fewer than ``k`` points, it takes the last one; for a rank that follows
    them, see ``quantile``. With a temperature, the first ``k - 1`` terms are dropped and the rest
    are summed softly.

    Source: equation 18 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        k: the rank, from 1 to the size of the support.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty or has fewer than ``k`` points, or an option is invalid. If ``M`` matters and is
            not given, also for an image that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 9, 0, 5, 5, 5, 0]), probes.box([3])
        >>> F.rank_min(f, b, 2)
        tensor([0., 0., 0., 5., 5., 5., 5., 5.])
    """
    call = Call(rank_min, f, [b], options)
    k = integer(k, "k", 1)
    u, w = call.enter([k])
    return call.leave(call.erode(u, w, Rank(k)))


def _quantile(call: Call, q: float | Tensor) -> Tensor:
    u, w = call.enter()
    outputs = call.plan.outputs
    points = w.values.numel() // outputs
    if isinstance(q, Tensor):
        # Rounded up to a millionth, so that the last bit of a float32 decides no rank.
        own = ((q * 1e6).round().long() + 1).clamp(0, 10**6) * (PARTS // 10**6)
        rank = Rank(points, own.repeat(outputs), OWN_QUANTILES)
    else:
        parts = math.ceil(q * PARTS)
        rank = Rank(quantile_rank(parts, points), None, parts)
    return call.leave(call.erode(u, w, rank))


@operator(Gives.TERM, slides_once=True)
def quantile(f: Tensor, b: Tensor, q: float, **options: Unpack[Options]) -> Tensor:
    """The ``q`` quantile of ``f(x + h) (-) b(h)``, over the points that the border leaves.

    Of ``n`` terms in rising order it takes the one at index ``floor(q n)``, or the last, as SciPy's
    ``percentile_filter`` does. Nothing is interpolated.

    Source: Maragos and Schafer, IEEE Trans. ASSP, 1987, on the terms of equation 18 of Noyel,
    arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        q: from 0, the erosion, to 1, the largest term.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, ``q`` is not from 0 to 1, or an option is invalid. If ``M`` matters and is not
            given, also for an image that has not been put on the LIP scale.

    Examples:
        >>> F.quantile(torch.arange(7.0), probes.box([5]), 0.25)
        tensor([0., 1., 1., 2., 3., 4., 4.])
    """
    is_learnt = isinstance(b, Probe) and isinstance(q, Tensor)
    if not is_learnt:
        check_quantile(q)
    return _quantile(Call(quantile, f, [b], options), q)


@operator(Gives.TERM, slides_once=True)
def median(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """``quantile`` at one half: removes specks and keeps edges, right up to the border.

    Of an even number of terms it takes the higher of the middle two.

    Source: Maragos and Schafer, IEEE Trans. ASSP, 1987, on the terms of equation 18 of Noyel,
    arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> F.median(torch.tensor([9.0, 0, 0, 0, 5, 5, 5]), probes.box([5]))
        tensor([0., 0., 0., 0., 5., 5., 5.])
    """
    return _quantile(Call(median, f, [b], options), 0.5)


@operator(Gives.RESIDUE)
def gradient(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """``dilation (-) erosion``: the strength of edges, unchanged by exposure.

    Source: equations 9, 10 and 28 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> step = torch.tensor([0.0, 0, 128, 128])
        >>> F.gradient(lip.add(step, 200), probes.box([3])).round().int().tolist()
        [0, 128, 128, 0]
    """
    call = Call(gradient, f, [b], options)
    u, w = call.enter()
    return call.leave(difference(call.dilate(u, w), call.erode(u, w)))


@operator(Gives.RESIDUE, probes=("left", "centre", "right"))
def bump_detector(
    f: Tensor, left: Tensor, centre: Tensor, right: Tensor, k: int = 1, **options: Unpack[Options]
) -> Tensor:
    """Near 0 where ``f`` has a bump that a three-part probe fits; unchanged by exposure.

    With ``l``, ``c`` and ``r`` the erosions by the parts, which share their origin, it is ``max(l,
    r) (-) min(l, c, r)``.

    Source: equations 35 and 44 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        left: one side, shaped as ``b`` is in ``erosion``. ``probes.vessel`` makes all three.
        centre: the middle part.
        right: the other side.
        k: the rank on the sides, which lets ``k - 1`` noisy points pass.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty or has fewer than ``k`` points, or an option is invalid. If ``M`` matters and is
            not given, also for an image that has not been put on the LIP scale.

    Examples:
        >>> heights = torch.where(torch.eye(3).bool(), torch.tensor([0.0, 5, 0]), -math.inf)
        >>> F.bump_detector(torch.tensor([1.0, 6, 1, 1, 1]), *heights, M=math.inf, padding="valid")
        tensor([ 0., 10.,  5.])
    """
    call = Call(bump_detector, f, [left, centre, right], options)
    k = integer(k, "k", 1)
    u, w_left, w_centre, w_right = call.enter((k, 1, k))
    parts = call.erode(u, w_left, Rank(k)), call.erode(u, w_centre), call.erode(u, w_right, Rank(k))
    return call.leave(bump(*parts))
