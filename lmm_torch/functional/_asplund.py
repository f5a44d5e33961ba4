"""Asplund's double probing: how far apart a probe lies when pushed from above and from below."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from .._checks import check_tensor, check_tolerance
from .._conditions import with_bound
from .._kernels import isomorphism
from .._kernels.residues import difference, never_negative
from .._kernels.terms import PARTS, Probe, Rank
from .._operands import grey_operands
from .._public import public
from ._call import Call
from ._operator import Gives, operator
from ._plan import Options


def _rank(points: Any, tolerance: float, upper: bool) -> Any:
    """The rank of one bound, for an int or a tensor of support sizes.

    Whole numbers keep a product such as ``(1 - 0.9) * 5`` from falling short of its half.
    """
    dropped = (math.ceil((1 - tolerance) * PARTS) * points + PARTS // 2) // PARTS
    if upper:
        dropped = dropped + 1  # An odd point is dropped above.
    return dropped // 2 + 1


def _bound(call: Call, u: Tensor, w: Probe, tolerance: float, upper: bool) -> Tensor:
    check_tolerance(tolerance)
    heights = w.heights(math.inf, call.plan.working).reshape(call.plan.outputs, -1)
    holes = heights == -math.inf
    # The whole box bounds the rank without reading the probe, which may be on a GPU.
    k = _rank(heights.shape[1], tolerance, upper)
    ranks = _rank((~holes).sum(1), tolerance, upper) if k > 1 else None
    if upper:
        negated = (-heights).masked_fill(holes, -math.inf).reshape(w.values.shape)
        return call.slide(u, Probe(negated).like(u), 1, Rank(k, ranks))
    return call.slide(u, w, -1, Rank(k, ranks))


def _distance(call: Call, u: Tensor, w: Probe, tolerance: float) -> Tensor:
    upper = _bound(call, u, w, tolerance, True)
    lower = _bound(call, u, w, tolerance, False)
    return never_negative(difference(upper, lower))


@operator(Gives.TERM)
def upper_bound_map(
    f: Tensor, b: Tensor, tolerance: float = 1.0, **options: Unpack[Options]
) -> Tensor:
    """``max_h f(x + h) (-) b(h)``: the least ``c`` that puts ``b (+) c`` above ``f``.

    Source: equations 23 and 31 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        tolerance: the fraction of the support that is kept. The rest, the worst-fitting points, is
            dropped in equal parts above and below.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, ``tolerance`` is not in ``(0, 1]``, or an option is invalid. If ``M`` matters and
            is not given, also for an image that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([1.0, 3, 1, 1]), torch.tensor([0.0, 2, 0])
        >>> F.upper_bound_map(f, b, M=math.inf, padding="valid")
        tensor([1., 3.])
    """
    call = Call(upper_bound_map, f, [b], options)
    u, w = call.enter()
    return call.leave(_bound(call, u, w, tolerance, True))


@operator(Gives.TERM)
def lower_bound_map(
    f: Tensor, b: Tensor, tolerance: float = 1.0, **options: Unpack[Options]
) -> Tensor:
    """``min_h f(x + h) (-) b(h)``: the greatest ``c`` that puts ``b (+) c`` below ``f``.

    Source: equations 24 and 32 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        tolerance: the fraction of the support that is kept. The rest, the worst-fitting points, is
            dropped in equal parts above and below.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, ``tolerance`` is not in ``(0, 1]``, or an option is invalid. If ``M`` matters and
            is not given, also for an image that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([1.0, 3, 1, 1]), torch.tensor([0.0, 2, 0])
        >>> F.lower_bound_map(f, b, M=math.inf, padding="valid")
        tensor([ 1., -1.])
    """
    call = Call(lower_bound_map, f, [b], options)
    u, w = call.enter()
    return call.leave(_bound(call, u, w, tolerance, False))


@operator(Gives.RESIDUE)
def asplund_distance(
    f: Tensor, b: Tensor, tolerance: float = 1.0, **options: Unpack[Options]
) -> Tensor:
    """``upper bound (-) lower bound``: 0 where ``f`` looks like ``b`` at some exposure.

    It is never negative.

    Source: equations 22 and 30 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        tolerance: the fraction of the support that is kept. The rest, the worst-fitting points, is
            dropped in equal parts above and below.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, ``tolerance`` is not in ``(0, 1]``, or an option is invalid. If ``M`` matters and
            is not given, also for an image that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([1.0, 3, 1, 1]), torch.tensor([0.0, 2, 0])
        >>> F.asplund_distance(lip.add(f, 100), lip.add(b, 1), padding="valid").round()
        tensor([0., 4.])
    """
    call = Call(asplund_distance, f, [b], options)
    u, w = call.enter()
    return call.leave(_distance(call, u, w, tolerance))


@operator(Gives.LOG_RATIO)
def multiplicative_asplund_distance(
    f: Tensor, b: Tensor, tolerance: float = 1.0, **options: Unpack[Options]
) -> Tensor:
    """``log(max_h r / min_h r)`` with ``r = xi(f(x + h)) / xi(b(h))``; unchanged by ``lip.scale``.

    ``f`` must not be negative, and ``b`` must lie strictly between 0 and ``M`` on its support. The
    result is a plain number from 0 to ``inf``, and a temperature is in the same unit.

    Source: Jourlin et al., Pattern Recognition 47(9), 2014.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        tolerance: the fraction of the support that is kept. The rest, the worst-fitting points, is
            dropped in equal parts above and below.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, ``f`` is negative, a height is not between 0 and ``M``, or an option is invalid.
            If ``M`` matters and is not given, also for an image that has not been put on the LIP
            scale.

    Examples:
        >>> b = torch.tensor([10.0, 60, 20])
        >>> F.multiplicative_asplund_distance(lip.scale(b, 3), b, padding="valid").round(decimals=3)
        tensor([0.])
    """
    call = Call(multiplicative_asplund_distance, f, [b], options)
    if call.plan.level < 0:
        raise ValueError(f"padding_value must be at least 0 for this map, got {call.plan.level}")
    u, w = call.enter()
    return call.leave(_distance(call, u, w, tolerance))


@public(gives_a_map=False)
def asplund_metric(
    f: Tensor, g: Tensor, *, M: float | None = None, dim: int | Sequence[int] | None = None
) -> Tensor:
    """``max(f (-) g) (-) min(f (-) g)``: 0 exactly when two functions differ only by exposure.

    Source: section 3.1 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels of any shape.
        g: grey levels that broadcast with ``f``. Points where it is ``-inf`` do not count.
        M: the level of black, by default 256.
        dim: the axes to compare over; by default all.

    Returns:
        The broadcast shape without ``dim``.

    Raises:
        ValueError: if the shapes do not broadcast, a grey level is above ``M``, or ``dim`` names no
            axis with points.

    Examples:
        >>> g = torch.tensor([10.0, 60, 20])
        >>> F.asplund_metric(lip.add(g, 100), g).round()
        tensor(0.)
    """
    check_tensor(f, "f")
    check_tensor(g, "g")
    f, M = with_bound(f, M)
    f, g = (f.to(g.device), g) if f.is_cpu else (f, g.to(f.device))
    try:
        f, g = torch.broadcast_tensors(f, g)
    except RuntimeError:
        shapes = f"{tuple(f.shape)} and {tuple(g.shape)}"
        raise ValueError(f"f and g must have shapes that broadcast, got {shapes}") from None
    axes = list(range(f.dim()))
    if dim is not None:
        axes = [dim] if isinstance(dim, int) else list(dim)
    if not axes or any(not -f.dim() <= axis < f.dim() or not f.shape[axis] for axis in axes):
        raise ValueError(f"dim must name axes of {tuple(f.shape)} that hold points, got {dim!r}")
    last = list(range(-len(axes), 0))
    dtype, f, g = grey_operands(M, f=f, g=g)
    u, w = (isomorphism.xi(x, M).movedim(axes, last).flatten(-len(axes)) for x in (f, g))
    gaps = difference(u, w)
    holes = w == -math.inf
    upper = gaps.masked_fill(holes, -math.inf).max(-1).values
    lower = gaps.masked_fill(holes, math.inf).min(-1).values
    return isomorphism.xi_inverse(never_negative(difference(upper, lower)), M).to(dtype)
