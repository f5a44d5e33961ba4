"""Dice: of whole classes, of their centre lines, and of each of their connected components."""

from collections.abc import Iterator
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .._kernels import connected, distances
from .._kernels.connected.launch import Array
from .._kernels.overlaps import overlaps
from .._kernels.surfaces import VOID
from .._operands import Spacing, Steps
from .._public import public
from ..functional._neighbourhood import implied_dims
from ._maps import Batch, Masks, MetricOptions, Pair


def areas_of(prediction: Tensor, target: Tensor, scored: range) -> Iterator[tuple[int, Array]]:
    """For each class in either map: its pixels in the prediction, in the target and in both."""
    ours, theirs, counts = overlaps(prediction, target).numpy(force=True).T
    tallies = ((ours, counts), (theirs, counts), (ours, counts * (ours == theirs)))
    # The first row is for ``VOID``.
    areas = np.stack([np.bincount(y - VOID, n, scored.stop - VOID) for y, n in tallies], 1)[1:]
    present = np.flatnonzero(areas.any(1)).tolist()
    return ((number, areas[number]) for number in present if number in scored)


@public(reads_values=True, gives_a_map=False)
def dice(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    *,
    spacing: Spacing = None,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """Twice the pixels that a class has in both maps, over the sum of its two areas.

    A class that is predicted but absent gets 0, where MONAI's ``compute_dice`` gives NaN.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        spacing: as in the other metrics. Here it only tells the number of spatial axes.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> metrics.dice(torch.tensor([[0, 1, 1, 1]]), torch.tensor([[0, 0, 0, 1]]), 3)
        tensor([[0.5000, 0.5000,    nan]])
    """

    def score(pair: Pair) -> Iterator[tuple[int, float]]:
        for number, (predicted, true, shared) in areas_of(
            pair.prediction, pair.target, pair.scored
        ):
            yield number, 2 * shared / (predicted + true)

    return Batch(guess, truth, classes, spacing, **options).scores(score)


def _share_inside(lines: Array, mask: Array) -> float:
    return int(np.count_nonzero(lines & mask)) / max(int(np.count_nonzero(lines)), 1)


def _cldice(masks: Masks, steps: Steps) -> float:
    # In one batch, they are thinned side by side.
    both = torch.from_numpy(np.stack([masks.prediction, masks.target]))
    ours, theirs = connected.thinned(both, len(steps)).numpy()
    precision = _share_inside(ours, masks.target)
    recall = _share_inside(theirs, masks.prediction)
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


@public(reads_values=True, gives_a_map=False)
def cldice(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    *,
    spacing: Spacing = None,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """clDice, the Dice of centre lines, in which a thin vessel counts as much as a wide one.

    It is the harmonic mean of two shares: that of the prediction's skeleton which lies in the
    target, and that of the target's skeleton which lies in the prediction. The skeletons are those
    of ``functional.thin``. It runs on the CPU.

    Source: Shit et al., CVPR 2021.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        spacing: as in the other metrics. Here it only tells the number of spatial axes.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> metrics.cldice(torch.eye(5)[None], torch.eye(5)[None], 2)[0, 1]
        tensor(1.)
    """
    return Batch(guess, truth, classes, spacing, **options).scores_of_masks(_cldice)


@public(reads_values=True, gives_a_map=False)
def component_dice(
    guess: Tensor,
    truth: Tensor,
    classes: int | None = None,
    spacing: Spacing = None,
    *,
    footprint: Tensor | None = None,
    **options: Unpack[MetricOptions],
) -> Tensor:
    """The mean Dice of a class's true connected components, so each lesion has the same weight.

    Each predicted pixel belongs to the nearest true component. It runs on the CPU.

    Source: Jaus et al., AAAI 2025.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: their number, the background included. If it is not given, both maps are
            ``(N, C, *size)``, with a mask in each channel.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        footprint: the bool neighbourhood by which pixels connect; by default through corners too.
        **options: [those of every metric][lmm_torch.metrics], such as ``ignore_index``.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.tensor([[[[1, 1, 1, 1, 0, 0, 1]]]])
        >>> metrics.component_dice(truth * (torch.arange(7) < 4), truth)
        tensor([[0.5000]])
    """

    def score(masks: Masks, steps: Steps) -> float:
        if not masks.target.any():
            return 0.0
        target = torch.from_numpy(masks.target)
        numbers = F.label(target, footprint, dims=len(steps), dtype=torch.int32)
        nearest = distances.nearest_false(~target, steps)[1].numpy()
        strays = numbers.numpy().ravel()[nearest[masks.prediction & ~masks.target]]
        del nearest
        table = overlaps(numbers, torch.from_numpy(masks.prediction.view(np.uint8))).numpy()
        true = np.bincount(table[:, 0], table[:, 2])
        shared = np.bincount(table[:, 0], table[:, 2] * table[:, 1])
        predicted = shared + np.bincount(strays, minlength=len(true))
        return float(np.mean(2 * shared[1:] / (predicted + true)[1:]))

    options["dims"] = implied_dims(footprint, options.get("dims"))
    return Batch(guess, truth, classes, spacing, **options).scores_of_masks(score)
