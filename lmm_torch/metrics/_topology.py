"""Betti numbers, and how far those of two maps differ."""

import itertools
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from .._kernels.connected import components, topology
from .._kernels.connected.launch import Array, kernel
from .._operands import Spacing, as_label_map, spacings_of, void_in
from .._public import check_eager, public
from ..functional._neighbourhood import connects_corners, implied_dims
from ._maps import Batch, Masks, MetricOptions, check_values

# An edge's number is an int32.
_MOST_VERTICES = 2**31 // 3


def _as_volumes(masks: Array) -> Array:
    return masks if masks.ndim == 4 else masks[:, None]


def _components(masks: Array, through_corners: bool) -> components.Components:
    """Of a batch of pictures or of volumes."""
    footprint = components.CORNERS if through_corners else components.SIDES
    return components.components(torch.from_numpy(_as_volumes(masks)), footprint)


def _gaps(masks: Array, through_corners: bool) -> components.Components:
    """Those of the background. With a margin, each image's first is what lies outside."""
    rest = np.ones((len(masks), *(length + 2 for length in masks.shape[1:])), bool)
    np.logical_not(masks, out=rest[(slice(None), *[slice(1, -1)] * (masks.ndim - 1))])
    return _components(rest, not through_corners)


def _are_roots(found: components.Components) -> Array:
    return found.roots.numpy() == np.arange(len(found.roots))


def _sums_by_image(runs: components.Runs, values: Array) -> Array:
    bounds = runs.firsts.numpy()[:: runs.shape[1] * runs.shape[2]].tolist()
    return np.array([values[a:b].sum() for a, b in itertools.pairwise(bounds)], np.int64)


def _components_and_euler(masks: Array, through_corners: bool) -> tuple[Array, Array]:
    found = _components(masks, through_corners)
    runs = (found.runs.bounds.numpy(), found.runs.firsts.numpy())
    shares = kernel(topology.euler_shares)(_as_volumes(masks), *runs, through_corners)
    return _sums_by_image(found.runs, _are_roots(found)), _sums_by_image(found.runs, shares)


def _betti(masks: Array, through_corners: bool) -> Array:
    """``(N, dims)``. The Euler number is their alternating sum, which gives the middle one."""
    parts, euler = _components_and_euler(masks, through_corners)
    if masks.ndim == 3:
        return np.stack([parts, parts - euler], 1)
    gaps = _gaps(masks, through_corners)
    cavities = _sums_by_image(gaps.runs, _are_roots(gaps)) - 1
    return np.stack([parts, parts + cavities - euler, cavities], 1)


def _shared_components(union: Array, masks: Masks, through_corners: bool) -> int:
    found = _components(union[None], through_corners)
    holds_both = _are_roots(found)
    for mask in (masks.prediction, masks.target):
        holds_both &= components.are_seeded(found, torch.from_numpy(mask)).numpy()
    return int(np.count_nonzero(holds_both))


def _last_of_each(groups: Array) -> Array:
    """The places at which each group appears for the last time, rising."""
    last = np.full(groups.max() + 1, -1)
    np.maximum.at(last, groups, np.arange(len(groups)))
    return np.sort(last[last >= 0])


def _shared_holes(union: Array, masks: Masks, through_corners: bool) -> int:
    """Each hole of a mask stands for the last of the union's holes that lie within it."""
    gaps = _gaps(union[None], through_corners)
    places = gaps.runs.bounds.numpy()[_last_of_each(gaps.roots.numpy()), 0]
    chosen = []
    for mask in (masks.prediction, masks.target):
        gaps = _gaps(mask[None], through_corners)
        # A run's start and stop are neighbours in the flat bounds.
        runs = np.searchsorted(gaps.runs.bounds.numpy().ravel(), places, "right") // 2
        chosen.append(_last_of_each(gaps.roots.numpy()[runs]))
    return len(np.intersect1d(chosen[0], chosen[1], assume_unique=True)) - 1


def _shared_tunnels(union: Array, masks: Masks, through_corners: bool) -> int:
    """Likewise, each loop of a mask stands for the last edge that closes it within the union."""
    if np.prod(np.add(union.shape, 1)) > _MOST_VERTICES:
        raise ValueError(f"a volume of {union.shape} is too large to match its tunnels")
    cells = topology.cells_of(union, through_corners)
    strides = np.array(cells.strides)
    squares = topology.spare_squares(cells)

    def last_edges(mask: Array) -> Array:
        loops = kernel(topology.loops)(topology.cells_of(mask, through_corners).ravel(), strides)
        chains, lengths = map(np.concatenate, zip(squares, loops, strict=True))
        del loops
        found = kernel(topology.pivots)(cells.ravel(), strides, chains, lengths)[len(squares[1]) :]
        return found[found >= 0]

    chosen = (last_edges(masks.prediction), last_edges(masks.target))
    return len(np.intersect1d(chosen[0], chosen[1], assume_unique=True))


def _both_betti(masks: Masks, through_corners: bool) -> tuple[Array, Array]:
    ours, theirs = (_betti(m[None], through_corners)[0] for m in (masks.prediction, masks.target))
    return ours, theirs


def _unmatched(masks: Masks, through_corners: bool) -> Array:
    ours, theirs = _both_betti(masks, through_corners)
    union = masks.prediction | masks.target
    counters = [_shared_components, _shared_holes]
    if union.ndim == 3:
        counters.insert(1, _shared_tunnels)
    shared = np.zeros_like(ours)
    for dimension in np.flatnonzero(ours * theirs):
        shared[dimension] = counters[dimension](union, masks, through_corners)
    return ours + theirs - 2 * shared


@public(reads_values=True, gives_a_map=False)
def betti_numbers(
    mask: Tensor,
    footprint: Tensor | None = None,
    dims: int | None = None,
    *,
    spacing: Spacing = None,
    ignore_index: int | None = None,
) -> Tensor:
    """How many connected components, holes or tunnels, and cavities a mask has.

    What lies beyond the border is background. It runs on the CPU.

    Args:
        mask: bool, or zeros and ones, ``(..., *size)``.
        footprint: how a class's pixels connect: ``probes.box``, through corners too, which is the
            default; or ``probes.diamond(1)``, through sides alone. The rest connect the other way.
        dims: the number of spatial axes, 2 or 3, if the shape leaves that open.
        spacing: as in the other metrics. Here it only tells the number of spatial axes.
        ignore_index: a value that counts as background.

    Returns:
        int64 ``(..., dims)``: components and holes; or components, tunnels and cavities.

    Raises:
        TypeError: if the mask holds numbers that are not whole.
        ValueError: if it holds other values, the footprint is another one, or the spatial axes are
            unclear.

    Examples:
        >>> ring = probes.diamond(1) ^ torch.nn.functional.pad(torch.tensor([[True]]), (1, 1, 1, 1))
        >>> metrics.betti_numbers(ring), metrics.betti_numbers(ring, probes.diamond(1))
        (tensor([1, 1]), tensor([4, 0]))
    """
    y = as_label_map(mask, "mask")
    check_eager(y)
    dims = len(spacings_of(y, spacing, implied_dims(footprint, dims), are_classes=True)[0])
    through_corners = connects_corners(footprint, dims)
    if not y.numel():
        return torch.zeros((*y.shape[:-dims], dims), dtype=torch.int64, device=y.device)
    void = void_in(y, ignore_index)
    y = y if void is None else y * (y != void)
    if y.dtype != torch.bool:
        check_values(y, None, "mask")
    masks = np.ascontiguousarray(y.numpy(force=True), bool).reshape(-1, *y.shape[-dims:])
    found = _betti(masks, through_corners).reshape(*y.shape[:-dims], dims)
    return torch.from_numpy(found).to(y.device)


@public(reads_values=True, gives_a_map=False)
def betti_error(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    footprint: Tensor | None = None,
    *,
    spacing: Spacing = None,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """The absolute difference of each class's ``betti_numbers``.

    A missed object and a false one cancel; in ``betti_matching_error`` they do not.

    Source: Hu et al., NeurIPS 2019.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        footprint: how a class's pixels connect: ``probes.box``, through corners too, which is the
            default; or ``probes.diamond(1)``, through sides alone. The rest connect the other way.
        spacing: as in the other metrics. Here it only tells the number of spatial axes.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes, dims)``; NaN for a class that is in neither map.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.ones(1, 1, 1, 5)
        >>> metrics.betti_error(truth * torch.tensor([1, 0, 1, 0, 1]), truth)
        tensor([[[2., 0.]]])
    """
    options["dims"] = implied_dims(footprint, options.get("dims"))
    batch = Batch(guess, truth, classes, spacing, **options)
    through_corners = connects_corners(footprint, batch.dims)

    def score(masks: Masks, _: object) -> Array:
        ours, theirs = _both_betti(masks, through_corners)
        return np.abs(ours - theirs)

    return batch.scores_of_masks(score, batch.dims)


@public(reads_values=True, gives_a_map=False)
def betti_matching_error(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    footprint: Tensor | None = None,
    *,
    spacing: Spacing = None,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """How many components, holes or tunnels, and cavities of either map the other lacks there.

    Two of them match if they become the same one in the union of both masks. Where a hole or a
    tunnel is divided differently in the two maps, the scan order decides, as in the authors' code.
    That code connects through sides alone, and leaves one component of each map out.

    Source: Stucki et al., ICML 2023.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        footprint: how a class's pixels connect: ``probes.box``, through corners too, which is the
            default; or ``probes.diamond(1)``, through sides alone. The rest connect the other way.
        spacing: as in the other metrics. Here it only tells the number of spatial axes.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes, dims)``; NaN for a class that is in neither map.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.tensor([[[[1, 1, 0, 0, 0]]]])
        >>> metrics.betti_matching_error(truth.flip(3), truth)
        tensor([[[2., 0.]]])
    """
    options["dims"] = implied_dims(footprint, options.get("dims"))
    batch = Batch(guess, truth, classes, spacing, **options)
    through_corners = connects_corners(footprint, batch.dims)
    return batch.scores_of_masks(lambda masks, _: _unmatched(masks, through_corners), batch.dims)
