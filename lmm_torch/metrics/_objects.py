"""Match numbered objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.connected import matching
from .._kernels.connected.launch import Array, kernel
from .._kernels.overlaps import overlaps
from .._operands import Spacing, as_label_map, void_in
from .._public import public
from ._maps import in_channels

COUNTS = ("true_positives", "false_positives", "false_negatives")
# A threshold in float32 may lie just above the fraction that it stands for.
_SLACK = 1 - 1e-7


def rates_of(totals: Array) -> dict[str, Array]:
    """From the three counts and the sum of the matches' IoU, along the first axis."""
    hits, false, missed, iou = totals
    halves = hits + (false + missed) / 2
    with np.errstate(invalid="ignore"):
        rates = {
            "precision": hits / (hits + false),
            "recall": hits / (hits + missed),
            "f1": hits / halves,
            "matched_iou": iou / hits,
            "panoptic_quality": iou / halves,
        }
    counts = dict(zip(COUNTS, totals[:3].astype(np.int64), strict=True))
    return counts | {name: rate.astype(np.float32) for name, rate in rates.items()}


def totals_of(scores: dict[str, Tensor]) -> Tensor:
    """What ``rates_of`` took, along the second axis."""
    iou = scores["matched_iou"].nan_to_num() * scores["true_positives"]
    return torch.stack([*(scores[name].float() for name in COUNTS), iou], 1)


def _best_pairs(ours: Array, theirs: Array, iou: Array) -> Array:
    """The places of the most pairs that share no object; of such sets, that with the most IoU."""
    rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in (ours, theirs))
    if rows.max() > columns.max():
        rows, columns = columns, rows
    # A row may stay alone, at a cost that no gain in IoU makes up for.
    alone = np.arange(rows.max() + 1)
    rows = np.concatenate([rows, alone])
    columns = np.concatenate([columns, columns.max() + 1 + alone])
    costs = np.concatenate([1 - iou, np.full(len(alone), len(alone) + 1.0)])
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(len(alone) + 1))
    chosen = order[kernel(matching.assign)(starts, rows[order], columns[order], costs[order])]
    return chosen[chosen < len(iou)]


class _Candidates:
    """The pairs of objects that overlap in one sample."""

    def __init__(self, prediction: Tensor, target: Tensor, ignore_index: int | None) -> None:
        table = overlaps(prediction, target).numpy(force=True)
        void = void_in(target, ignore_index)
        if void is not None:
            table = table[table[:, 1] != void]
        # The kernels list them in different orders, which would decide ties.
        table = table[np.lexsort((table[:, 0], table[:, 1]))]
        are_objects = (table[:, 0] != 0) & (table[:, 1] != 0)
        self.ids = table[are_objects, :2]
        shared = table[are_objects, 2]
        union = -shared
        self.counts: list[int] = []
        self.places = []
        for side in range(2):
            ids, places = np.unique(table[:, side], return_inverse=True)
            self.counts.append(int(np.count_nonzero(ids)))
            self.places.append(places[are_objects])
            union = union + np.bincount(places, table[:, 2])[self.places[-1]]
        self.iou = shared / union

    def matched(self, threshold: float) -> Array:
        """The places of the pairs that match."""
        pairs = np.flatnonzero(self.iou >= threshold * _SLACK)
        ours, theirs = (places[pairs] for places in self.places)
        is_contested = (np.bincount(ours)[ours] > 1) | (np.bincount(theirs)[theirs] > 1)
        if not is_contested.any():
            return pairs
        rivals = pairs[is_contested]
        winners = _best_pairs(ours[is_contested], theirs[is_contested], self.iou[rivals])
        return np.union1d(pairs[~is_contested], rivals[winners])


def _thresholds(given: Any) -> list[float]:
    listed = np.ravel(given.tolist() if isinstance(given, Tensor) else given)
    if (
        listed.dtype.kind not in "iuf"
        or not len(listed)
        or not ((listed >= 0) & (listed <= 1)).all()
    ):
        raise ValueError(f"thresholds must be one or more numbers from 0 to 1, got {given!r}")
    return listed.tolist()


@public(reads_values=True, gives_a_map=False)
def match_objects(
    guess: Tensor,
    truth: Tensor,
    thresholds: float | Sequence[float] | Tensor = 0.5,
    *,
    spacing: Spacing = None,
    dims: int | None = None,
    ignore_index: int | None = None,
    return_matches: bool = False,
) -> dict[str, Tensor]:
    """Match predicted objects with true ones, one to one, and count the hits and the errors.

    Two objects can match if they overlap with an IoU of at least the threshold. Up to one half an
    object may have several candidates; the assignment then has the most matches, and among those
    the highest sum of IoU. The cost follows the pixels and the pairs that overlap, and not the ids.

    Source: Kirillov et al., CVPR 2019.

    Args:
        guess: the prediction, ``(N, *size)`` or ``(N, 1, *size)``. Each value but 0 is one object.
            For a mask's connected components, pass ``functional.label(mask)``.
        truth: the target, likewise.
        thresholds: one IoU or several, from 0 to 1.
        spacing: as in the other metrics. Here it only tells the number of spatial axes.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: the target's value where neither map's pixels count.
        return_matches: add ``"matches"``, int64 rows of the sample, the threshold's place, the
            predicted id and the true id; and ``"match_iou"``, with a number for each row.

    Returns:
        A dict of ``(N, thresholds)``: int64 ``"true_positives"``, ``"false_positives"`` and
        ``"false_negatives"``; and float32 ``"precision"``, ``"recall"``, ``"f1"``,
        ``"matched_iou"``, the mean over the matches, and ``"panoptic_quality"``, which is that
        times the F1. A ratio of 0 to 0 is NaN.

    Raises:
        TypeError: if a map is bool, or holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, the spatial axes are unclear, or a
            threshold is out of range.

    Examples:
        >>> truth = torch.tensor([[1, 1, 1, 0, 2, 2]])
        >>> found = metrics.match_objects(torch.tensor([[7, 7, 0, 0, 9, 9]]), truth, (0.5, 0.75))
        >>> found["true_positives"], found["f1"]
        (tensor([[2, 1]]), tensor([[1.0000, 0.5000]]))
    """
    limits = _thresholds(thresholds)
    predictions, targets, _ = in_channels(guess, truth, spacing, dims, has_channels=False)
    if torch.bool in (guess.dtype, truth.dtype):
        raise TypeError("a bool mask numbers no objects; pass functional.label(mask)")
    totals = np.zeros((4, len(targets), len(limits)))
    matches = [np.zeros((0, 4), np.int64)]
    ious = [np.zeros(0)]
    for sample in range(len(targets)):
        prediction = as_label_map(predictions[sample], "the prediction")
        pairs = _Candidates(prediction, as_label_map(targets[sample], "the target"), ignore_index)
        for place, limit in enumerate(limits):
            matched = pairs.matched(limit)
            errors = [count - len(matched) for count in pairs.counts]
            totals[:, sample, place] = np.array([len(matched), *errors, pairs.iou[matched].sum()])
            if return_matches:
                where = np.broadcast_to([sample, place], (len(matched), 2))
                matches.append(np.hstack([where, pairs.ids[matched]]))
                ious.append(pairs.iou[matched])
    found = rates_of(totals)
    if return_matches:
        found["matches"] = np.concatenate(matches)
        found["match_iou"] = np.concatenate(ious, dtype=np.float32)
    return {name: torch.from_numpy(values).to(truth.device) for name, values in found.items()}
