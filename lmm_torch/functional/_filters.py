"""Operators that return to the image: openings, closings, and their sequences and residues.

They are computed on the whole image; ``padding`` and ``stride`` then choose which pixels to keep.
"""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from .._checks import check_choice, check_tensor
from .._kernels import pointwise
from .._kernels.residues import difference
from .._kernels.terms import Probe
from ._call import Call
from ._operator import Gives, operator
from ._plan import Options


def _open(call: Call, u: Tensor, w: Probe) -> Tensor:
    return call.there_and_back(u, w, -1)


def _close(call: Call, u: Tensor, w: Probe) -> Tensor:
    return call.there_and_back(u, w, 1)


def _kept(call: Call, u: Tensor) -> Tensor:
    return call.plan.geometry.subsample(u, call.probes[0].values.shape)


def _finish(call: Call, u: Tensor) -> Tensor:
    return call.leave(_kept(call, u))


def _by_input(call: Call, u: Tensor) -> Tensor:
    """With an axis for the outputs of each input channel, over which the image broadcasts."""
    axis = -call.plan.geometry.axes - 1
    return u if call.plan.copies == 1 else u.unflatten(axis, (call.f.shape[axis], -1))


def _by_output(call: Call, u: Tensor) -> Tensor:
    axis = -call.plan.geometry.axes - 1
    return u if call.plan.copies == 1 else u.flatten(axis - 1, axis)


def _gap(call: Call, upper: Tensor, lower: Tensor) -> Tensor:
    return _by_output(call, difference(_by_input(call, upper), _by_input(call, lower)))


def _hat(call: Call, upper: Tensor, lower: Tensor) -> Tensor:
    if call.plan.geometry.mode != "ignore" or call.temperature:
        # The adjunction does not hold, so the residue may be negative.
        return _finish(call, _gap(call, upper, lower))
    upper, lower = (_by_input(call, _kept(call, u)) for u in (upper, lower))
    return call.as_asked(_by_output(call, pointwise.hat(upper, lower, call.plan.space.M)))


@operator(Gives.TERM, is_depthwise=True)
def opening(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """The dilation of the erosion: removes the peaks of ``f`` that ``b`` does not fit into.

    Source: equation 11 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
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
        >>> F.opening(f, b)
        tensor([0., 0., 0., 0., 5., 5., 5., 0.])
    """
    call = Call(opening, f, [b], options)
    return _finish(call, _open(call, *call.enter()))


@operator(Gives.TERM, is_depthwise=True)
def closing(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """The erosion of the dilation: fills the valleys of ``f`` that ``b`` does not fit into.

    Source: equation 12 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([9.0, 9, 0, 9, 4, 4, 4, 9]), probes.box([3])
        >>> F.closing(f, b)
        tensor([9., 9., 9., 9., 4., 4., 4., 9.])
    """
    call = Call(closing, f, [b], options)
    return _finish(call, _close(call, *call.enter()))


@operator(Gives.RESIDUE, is_depthwise=True)
def top_hat(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """``f (-) opening``: small dark details, whatever the exposure.

    Peaks of the LIP scale are dark in the picture.

    Source: equation 40 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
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
        >>> F.top_hat(lip.add(f, 200), b).round().int().tolist()
        [0, 0, 9, 0, 0, 0, 0, 0]
    """
    call = Call(top_hat, f, [b], options)
    u, w = call.enter()
    return _hat(call, u, _open(call, u, w))


@operator(Gives.RESIDUE, is_depthwise=True)
def bottom_hat(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """``closing (-) f``: small bright details, whatever the exposure.

    Source: the dual of equation 40 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([9.0, 9, 0, 9, 4, 4, 4, 9]), probes.box([3])
        >>> F.bottom_hat(lip.add(f, 200), b).round().int().tolist()
        [0, 0, 9, 0, 0, 0, 0, 0]
    """
    call = Call(bottom_hat, f, [b], options)
    u, w = call.enter()
    return _hat(call, _close(call, u, w), u)


@operator(Gives.RESIDUE, is_depthwise=True, probes=("b", "b_ring"))
def opening_difference(f: Tensor, b: Tensor, b_ring: Tensor, **options: Unpack[Options]) -> Tensor:
    """``opening(f, b) (-) opening(f, b_ring)``: peaks that one probe enters and not the other.

    It is unchanged by exposure, and may be negative.

    Source: equation 38 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
        b_ring: the probe to compare with, usually the rim of ``b``.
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
        >>> F.opening_difference(f, b, probes.box([5]), M=math.inf)
        tensor([0., 0., 0., 0., 5., 5., 5., 0.])
    """
    call = Call(opening_difference, f, [b, b_ring], options)
    u, w, w_ring = call.enter()
    return _finish(call, difference(_open(call, u, w), _open(call, u, w_ring)))


@operator(Gives.TERM, is_depthwise=True, probes=())
def alternating_sequential_filter(
    f: Tensor, probes: Sequence[Tensor], first: str = "opening", **options: Unpack[Options]
) -> Tensor:
    """Open and close with each probe in turn, which removes ever larger details of both kinds.

    Source: Sternberg, *Grayscale morphology*, 1986.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        probes: a list, usually from the smallest to the largest, each as ``b`` in ``opening``.
        first: ``"opening"`` or ``"closing"``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> f = torch.tensor([4.0, 4, 9, 4, 4, 4, 0, 4, 4])
        >>> F.alternating_sequential_filter(f, [probes.box([3])]).unique()
        tensor([4.])
    """
    check_choice(first, "first", ("opening", "closing"))
    if isinstance(probes, Tensor) or not len(probes):
        raise ValueError("probes must be a list of at least one probe")
    call = Call(alternating_sequential_filter, f, probes, options)
    u, *banks = call.enter()
    one, other = (_open, _close) if first == "opening" else (_close, _open)
    for w in banks:
        u = other(call, one(call, u, w), w)
    return _finish(call, u)


@operator(Gives.RESIDUE, is_depthwise=True)
def laplacian(f: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """``(dilation (-) f) (-) (f (-) erosion)``: it changes sign at an edge, whatever the exposure.

    With ``M=math.inf`` it is ``scipy.ndimage.morphological_laplace`` (van Vliet et al., 1989). A
    constant image gives 0, and NaN spreads over the support.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
        **options: the [shared options][lmm_torch.functional], such as ``M`` and ``stride``.

    Returns:
        Floats ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> F.laplacian(torch.tensor([0.0, 0, 8, 8]), probes.box([3]), M=math.inf)
        tensor([ 0.,  8., -8.,  0.])
    """
    check_tensor(f, "f")
    call = Call(laplacian, f.float() if f.dtype == torch.bool else f, [b], options)
    u, w = call.enter()
    rise = _gap(call, call.dilate(u, w, whole=True), u)
    fall = _gap(call, u, call.erode(u, w, whole=True))
    return _finish(call, difference(rise, fall))
