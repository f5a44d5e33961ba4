"""The matching of objects, against a dense table of IoU and SciPy's assignment."""

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from support import close, random_map

from lmm_torch import metrics

THRESHOLDS = (0.0, 0.03, 0.1, 0.25, 0.5, 0.75)


def iou_table(prediction, target):
    ours, theirs = ([y == n for n in np.unique(y) if n] for y in (prediction, target))
    return np.array([[(a & b).sum() / (a | b).sum() for b in theirs] for a in ours])


def best_matches(iou, threshold):
    gains = np.where((iou >= threshold) & (iou > 0), 1000 + iou, 0)
    chosen = linear_sum_assignment(gains, maximize=True)
    return iou[chosen][gains[chosen] > 0]


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("size", [(23, 31), (7, 11, 13)], ids=str)
def test_the_assignment_is_the_best(size):
    target = torch.stack([random_map(size, 25) for _ in range(3)])[:, None]
    prediction = torch.stack([random_map(size, 40), random_map(size, 12), target[2, 0].roll(1, -1)])
    prediction = prediction[:, None] * -(2**55)
    found = metrics.match_objects(prediction, target, THRESHOLDS, return_matches=True)
    for n, place in np.ndindex(3, len(THRESHOLDS)):
        iou = iou_table(prediction[n].numpy(), target[n].numpy())
        best = best_matches(iou, THRESHOLDS[place])
        expected = {
            "true_positives": len(best),
            "false_positives": iou.shape[0] - len(best),
            "false_negatives": iou.shape[1] - len(best),
            "precision": len(best) / iou.shape[0],
            "recall": len(best) / iou.shape[1],
            "f1": 2 * len(best) / sum(iou.shape),
            "matched_iou": best.mean() if len(best) else np.nan,
            "panoptic_quality": 2 * best.sum() / sum(iou.shape),
        }
        for name, value in expected.items():
            close(found[name][n, place], value, 1e-6)
        rows = (found["matches"][:, :2] == torch.tensor([n, place])).all(1)
        pairs = found["matches"][rows, 2:]
        assert len(pairs[:, 0].unique()) == len(pairs[:, 1].unique()) == len(best)
        for (ours, theirs), value in zip(pairs, found["match_iou"][rows], strict=True):
            a, b = prediction[n] == ours, target[n] == theirs
            close(value, (a & b).sum() / (a | b).sum(), 1e-6)


def test_two_halves_make_one_match():
    found = metrics.match_objects(torch.tensor([[1, 1, 2, 2]]), torch.tensor([[5, 5, 5, 5]]))
    assert (found["true_positives"].item(), found["false_positives"].item()) == (1, 1)


def test_fifty_thousand_cells_that_all_compete():
    ids = torch.randperm(224**2).view(224, 224) * 10**9 + 1
    target = ids.repeat_interleave(4, 0).repeat_interleave(4, 1)
    found = metrics.match_objects(target.roll((2, 2), (0, 1)), target, (0.1, 0.5))
    assert found["true_positives"].tolist() == [[224**2, 0]]


def test_empty_maps_and_ignored_pixels():
    target = torch.tensor([[0, 0, 9, 9], [1, 1, 9, 9], [0, 0, 0, 0]]).view(3, 1, 1, 4)
    prediction = torch.tensor([[0, 0, 4, 0], [3, 3, 3, 3], [0, 2, 0, 0]]).view(3, 1, 1, 4)
    found = metrics.match_objects(prediction, target, 1.0, ignore_index=9)
    close(found["panoptic_quality"][:, 0], [np.nan, 1, 0])
    assert found["false_positives"][:, 0].tolist() == [0, 0, 1]


@pytest.mark.parametrize("thresholds", [50, -0.1, (), "0.5", np.nan])
def test_bad_thresholds(thresholds):
    with pytest.raises(ValueError, match="thresholds"):
        metrics.match_objects(torch.eye(3), torch.eye(3), thresholds)
