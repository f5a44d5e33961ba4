"""Distances and overlaps of contours."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
from torch import Tensor

from .._kernels import distances
from .._kernels.connected.launch import Array
from .._kernels.surfaces import VOID, sealed_off, surface_distances
from .._operands import Spacing, Steps
from .._public import public
from ._maps import Batch, MetricOptions, Pair
from ._overlaps import areas_of
from ._surface_elements import shares_within

# Cheng et al. take this share of a picture's diagonal.
_BAND = 0.02


SURFACE_SCORES = ("hd", "hd95", "asd", "assd", "surface_dice")


class _Distances(NamedTuple):
    """From each pixel of the prediction's contour to the target's, and back."""

    there: Array
    back: Array
    # The class's place in the result.
    column: int

    @property
    def is_missed(self) -> bool:
        return not (len(self.there) and len(self.back))

    def percentile(self, share: float, directed: bool = False) -> float:
        if self.is_missed:
            return math.inf
        ways = [self.there] if directed else [self.there, self.back]
        return max(float(np.percentile(way, share)) for way in ways)

    def mean(self, symmetric: bool) -> float:
        if self.is_missed:
            return math.inf
        ways = [self.there, self.back] if symmetric else [self.there]
        return float(sum(way.sum(dtype=float) for way in ways)) / sum(map(len, ways))

    def share_within(self, limits: list[float]) -> float:
        ways = [self.there, self.back]
        near = sum(int(np.count_nonzero(way <= limits[self.column])) for way in ways)
        return near / sum(map(len, ways))


def _scores(batch: Batch, score: Callable[[_Distances], Any], *each: int) -> Tensor:
    def of_pair(pair: Pair) -> Iterator[tuple[int, Any]]:
        maps = (pair.prediction, pair.target)
        for number, there, back in surface_distances(*maps, pair.scored, pair.steps, pair.has_void):
            ways = (there.numpy(force=True), back.numpy(force=True))
            yield number, score(_Distances(*ways, pair.column(number)))

    return batch.scores(of_pair, *each)


def _limits(tolerance: float | Sequence[float], columns: int) -> list[float]:
    limits = torch.as_tensor(tolerance, dtype=torch.float32, device="cpu")
    if limits.shape not in ((), (columns,)) or not ((limits >= 0) & limits.isfinite()).all():
        raise ValueError(
            f"tolerance must be a finite number of at least 0, or {columns} such; got {tolerance!r}"
        )
    return (limits * distances.SLACK).expand(columns).tolist()


@public(reads_values=True, gives_a_map=False)
def hausdorff_distance(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    percentile: float | None = None,
    spacing: Spacing = None,
    *,
    directed: bool = False,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """The largest distance from either contour to the other.

    It equals MONAI's ``compute_hausdorff_distance``.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        percentile: from 0 to 100, taken each way in place of the largest; 95 gives HD95.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        directed: measure only from the prediction to the target.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes)``, in the spacing's unit.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 2:5, 2:5] = 1
        >>> metrics.hausdorff_distance(truth.roll(2, 2), truth, 3)[0, 1:]
        tensor([2., nan])
    """
    share = 100 if percentile is None else percentile
    if not isinstance(share, numbers.Real) or not 0 <= share <= 100:
        raise ValueError(f"percentile must be None or from 0 to 100, got {percentile!r}")
    batch = Batch(guess, truth, classes, spacing, **options)
    return _scores(batch, lambda found: found.percentile(share, directed))


@public(reads_values=True, gives_a_map=False)
def average_surface_distance(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    spacing: Spacing = None,
    *,
    symmetric: bool = False,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """The mean distance from the prediction's contour to the target's.

    It equals MONAI's ``compute_average_surface_distance``.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        symmetric: include the distances from the target to the prediction.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes)``, in the spacing's unit.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 4, 2:6] = 1
        >>> metrics.average_surface_distance(truth.roll(1, 1), truth, 2, spacing=(3, 1))[0, 1]
        tensor(3.)
    """
    batch = Batch(guess, truth, classes, spacing, **options)
    return _scores(batch, lambda found: found.mean(symmetric))


@public(reads_values=True, gives_a_map=False)
def surface_dice(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    tolerance: float | Sequence[float] = 1.0,
    spacing: Spacing = None,
    *,
    by_area: bool = False,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """The share of both contours that lies within ``tolerance`` of the other.

    By default it counts the contours' pixels, and equals MONAI's ``compute_surface_dice``.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        tolerance: a distance in the spacing's unit, or one for each class of the result.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        by_area: weigh each piece of the surface by its area, or in 2-D its length, as Nikolov et
            al. (2018) and MONAI's ``use_subvoxels=True`` do. It runs on the CPU.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 4, 2:6] = 1
        >>> metrics.surface_dice(truth.roll(2, 2), truth, 2, tolerance=1)[0, 1]
        tensor(0.7500)
    """
    batch = Batch(guess, truth, classes, spacing, **options)
    limits = _limits(tolerance, batch.columns)
    if by_area:
        batch.refuse_signals()
        return batch.scores(lambda pair: shares_within(pair, limits))
    return _scores(batch, lambda found: found.share_within(limits))


@public(reads_values=True, gives_a_map=False)
def surface_scores(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    tolerance: float | Sequence[float] = 1.0,
    spacing: Spacing = None,
    **options: Unpack[MetricOptions],
) -> dict[str, Tensor]:
    """Five scores of the contours for the cost of one, since their distances are found once.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        tolerance: as in ``surface_dice``.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        A dict of float32 ``(N, classes)``. ``"hd"`` and ``"hd95"`` are the ``hausdorff_distance``
        and its 95th percentile, ``"asd"`` and ``"assd"`` the ``average_surface_distance`` one way
        and both ways, and ``"surface_dice"`` counts pixels.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 1, 9, 9, dtype=torch.bool)
        >>> truth[..., 4, 2:6] = True
        >>> found = metrics.surface_scores(truth.roll(2, 3), truth)
        >>> found["hd"], found["surface_dice"]
        (tensor([[2.]]), tensor([[0.7500]]))
    """
    batch = Batch(guess, truth, classes, spacing, **options)
    limits = _limits(tolerance, batch.columns)

    def score(found: _Distances) -> list[float]:
        farthest = [found.percentile(100), found.percentile(95)]
        return [*farthest, found.mean(False), found.mean(True), found.share_within(limits)]

    scores = _scores(batch, score, len(SURFACE_SCORES))
    return dict(zip(SURFACE_SCORES, scores.movedim(2, 0).contiguous(), strict=True))


def _band_of(y: Tensor, distance: float, steps: Steps, outside: int) -> Tensor:
    """Whether another value, or the border, lies within that distance."""
    padded = torch.nn.functional.pad(y.int(), (1, 1) * y.dim(), value=outside)
    return distances.near_another(padded, distance, steps, VOID)[(slice(1, -1),) * y.dim()]


def _hidden_band(truth: Tensor, band: Tensor, distance: float, steps: Steps) -> Tensor:
    """That of the objects whose own band is ignored altogether, measured from their rims."""
    size = distances.with_three(truth.shape, 1)
    sealed = sealed_off((truth != VOID).reshape(size), band.reshape(size)).view(truth.shape)
    return sealed & _band_of(sealed, distance, steps, 0) if sealed.any() else sealed


@public(reads_values=True, gives_a_map=False)
def boundary_iou(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    distance: float | None = None,
    spacing: Spacing = None,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """The IoU of the parts of a class that lie within ``distance`` of its outside.

    What lies beyond the border is outside. Source: Cheng et al., CVPR 2021.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        distance: Euclidean. By default it is 2% of the image's diagonal, but at least a pixel along
            each axis.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 2:7, 2:7] = 1
        >>> metrics.boundary_iou(truth.roll(1, 2), truth, 2, distance=1)[0, 1]
        tensor(0.3333)
    """
    if distance is not None and not (isinstance(distance, numbers.Real) and distance > 0):
        raise ValueError(f"distance must be None or a positive number, got {distance!r}")

    def score(pair: Pair) -> Iterator[tuple[int, float]]:
        maps = (pair.prediction, pair.target)
        sides = [n * step for n, step in zip(pair.target.shape, pair.steps, strict=True)]
        width = min(distance or max(_BAND * math.hypot(*sides), *pair.steps), distances.FURTHEST)
        bands = [_band_of(y, width, pair.steps, pair.classes) for y in maps]
        if pair.has_void:
            hidden = _hidden_band(pair.target, bands[1], width, pair.steps)
            bands = [band | hidden for band in bands]
        ours, theirs = (y.int().where(band, VOID) for y, band in zip(maps, bands, strict=True))
        for number, (predicted, true, shared) in areas_of(ours, theirs, pair.scored):
            yield number, shared / (predicted + true - shared)

    return Batch(guess, truth, classes, spacing, **options).scores(score)
