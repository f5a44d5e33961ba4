"""Operators that return to the image: openings, closings, and their sequences and residues.

They are computed on the whole image; ``padding`` and ``stride`` then choose which pixels to keep.
"""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from .._checks import check_choice, check_tensor
from .._kernels.dispatch import modes
from .._kernels.residues import difference, never_negative
from .._public import public
from . import _bytes
from ._call import Call, Options, Space


def _depthwise_call(
    f: Tensor, probes: dict[str, Tensor], options: Options, space: Space = Space.XI
) -> Call:
    call = Call(f, probes, options, space)
    if call.banks[0].shape[1] != 1:
        raise ValueError(
            "this operator is depthwise: groups must equal the number of channels, "
            f"{call.image.shape[1]}, with a bank (out, 1, *size); got groups={options['groups']}"
        )
    return call


def _open(call: Call, u: Tensor, w: Tensor) -> Tensor:
    return call.dilate(call.erode(u, w, whole=True), w, whole=True)


def _close(call: Call, u: Tensor, w: Tensor) -> Tensor:
    return call.erode(call.dilate(u, w, whole=True), w, whole=True)


def _finish(call: Call, u: Tensor) -> Tensor:
    kept = call.geometry.subsample(u, call.banks[0])
    if kept is not u and modes.is_traced():
        # Reshaping a strided view would tie the graph to sizes that the stride divides.
        kept = kept.clone(memory_format=torch.contiguous_format)
    return call.leave(kept)


def _per_output(u: Tensor, w: Tensor) -> Tensor:
    copies = w.shape[0] // u.shape[1]
    return u if copies == 1 else u.unsqueeze(2).expand(-1, -1, copies, -1, -1, -1).flatten(1, 2)


def _hat(call: Call, upper: Tensor, lower: Tensor) -> Tensor:
    residue = difference(upper, lower)
    # Here the adjunction holds, so only rounding could make the residue negative.
    if call.geometry.mode == "ignore" and not call.temperature:
        residue = never_negative(residue)
    return _finish(call, residue)


@public()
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

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 9, 0, 5, 5, 5, 0]), probes.box([3])
        >>> F.opening(f, b)
        tensor([0., 0., 0., 0., 5., 5., 5., 0.])
    """
    found = _bytes.flat_filter(f, b, _bytes.OPENING, options)
    if found is not None:
        return found
    call = _depthwise_call(f, {"b": b}, options, Space.GREY)
    return _finish(call, _open(call, *call.enter()))


@public()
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

    Examples:
        >>> f, b = torch.tensor([9.0, 9, 0, 9, 4, 4, 4, 9]), probes.box([3])
        >>> F.closing(f, b)
        tensor([9., 9., 9., 9., 4., 4., 4., 9.])
    """
    found = _bytes.flat_filter(f, b, _bytes.CLOSING, options)
    if found is not None:
        return found
    call = _depthwise_call(f, {"b": b}, options, Space.GREY)
    return _finish(call, _close(call, *call.enter()))


@public()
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

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 9, 0, 5, 5, 5, 0]), probes.box([3])
        >>> F.top_hat(lip.add(f, 200), b).round().int().tolist()
        [0, 0, 9, 0, 0, 0, 0, 0]
    """
    call = _depthwise_call(f, {"b": b}, options)
    u, w = call.enter()
    return _hat(call, _per_output(u, w), _open(call, u, w))


@public()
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

    Examples:
        >>> f, b = torch.tensor([9.0, 9, 0, 9, 4, 4, 4, 9]), probes.box([3])
        >>> F.bottom_hat(lip.add(f, 200), b).round().int().tolist()
        [0, 0, 9, 0, 0, 0, 0, 0]
    """
    call = _depthwise_call(f, {"b": b}, options)
    u, w = call.enter()
    return _hat(call, _close(call, u, w), _per_output(u, w))


@public()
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

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 9, 0, 5, 5, 5, 0]), probes.box([3])
        >>> F.opening_difference(f, b, probes.box([5]), M=math.inf)
        tensor([0., 0., 0., 0., 5., 5., 5., 0.])
    """
    call = _depthwise_call(f, {"b": b, "b_ring": b_ring}, options)
    u, w, w_ring = call.enter()
    return _finish(call, difference(_open(call, u, w), _open(call, u, w_ring)))


@public()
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

    Examples:
        >>> f = torch.tensor([4.0, 4, 9, 4, 4, 4, 0, 4, 4])
        >>> F.alternating_sequential_filter(f, [probes.box([3])]).unique()
        tensor([4.])
    """
    check_choice(first, "first", ("opening", "closing"))
    if isinstance(probes, Tensor) or not len(probes):
        raise ValueError("probes must be a list of at least one probe")
    call = _depthwise_call(
        f, {f"probes[{n}]": b for n, b in enumerate(probes)}, options, Space.GREY
    )
    u, *banks = call.enter()
    one, other = (_open, _close) if first == "opening" else (_close, _open)
    for w in banks:
        u = other(call, one(call, u, w), w)
    return _finish(call, u)


@public()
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

    Examples:
        >>> F.laplacian(torch.tensor([0.0, 0, 8, 8]), probes.box([3]), M=math.inf)
        tensor([ 0.,  8., -8.,  0.])
    """
    check_tensor(f, "f")
    call = _depthwise_call(f.float() if f.dtype == torch.bool else f, {"b": b}, options)
    u, w = call.enter()
    own = _per_output(u, w)
    rise = difference(call.dilate(u, w, whole=True), own)
    fall = difference(own, call.erode(u, w, whole=True))
    return _finish(call, difference(rise, fall))
