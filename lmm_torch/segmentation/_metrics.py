"""Scores of a segmentation against its label."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from skimage.morphology import skeletonize
from torch import Tensor

from ._confusion import Confusion

Scores = dict[str, dict[str, float]]


def _check_shapes(label: Tensor, **others: Tensor) -> None:
    for name, other in others.items():
        if other.shape != label.shape:
            shapes = f"{tuple(other.shape)} and {tuple(label.shape)}"
            raise ValueError(f"{name} and label must have the same shape, got {shapes}")


def roc_curve(score: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """False and true positive rates, ``(T,)`` each, for a score and a bool label of one shape.

    Examples:
        >>> score, label = torch.tensor([[0.1, 0.6, 0.9]]), torch.tensor([[False, False, True]])
        >>> torch.trapezoid(*segmentation.roc_curve(score, label)[::-1]).item()
        1.0
    """
    _check_shapes(label, score=score)
    values = score.detach().cpu().to(torch.promote_types(score.dtype, torch.float32)).numpy()
    truth = label.bool().cpu().numpy()
    thresholds = np.unique(values)[::-1]
    rates = []
    for group in (np.sort(values[~truth]), np.sort(values[truth])):
        reached = np.r_[0, len(group) - np.searchsorted(group, thresholds)]
        rates.append(torch.from_numpy(reached).double() / len(group))
    return rates[0], rates[1]


def _measures(score: Tensor, mask: Tensor, label: Tensor) -> dict[str, float]:
    pixels = Confusion(2)
    false_rate, true_rate = roc_curve(score, label)
    pixels.add(mask, label)
    return {
        "auc": torch.trapezoid(true_rate, false_rate).item(),
        "accuracy": pixels.pixel_accuracy,
        "sensitivity": pixels.recall[1].item(),
        "specificity": pixels.recall[0].item(),
        "f1": pixels.f1[1].item(),
    }


def metrics(score: Tensor, mask: Tensor, label: Tensor, region: Tensor) -> Scores:
    """AUC, accuracy, sensitivity, specificity and F1 of one picture; all four are ``(H, W)``.

    They are given under ``"whole_image"``, as in the paper, and under ``"fov"``, which is harder.
    A measure that is undefined, such as sensitivity with an empty label, is NaN.

    Examples:
        >>> score, label = torch.tensor([[0.1, 0.6, 0.9]]), torch.tensor([[False, False, True]])
        >>> scores = segmentation.metrics(score, score > 0.5, label, torch.ones(1, 3))
        >>> scores["fov"]["specificity"]
        0.5
    """
    _check_shapes(label, score=score, mask=mask, region=region)
    score = score.cpu()
    mask = mask.cpu().bool()
    label = label.cpu().bool()
    region = region.cpu().bool()
    return {
        "whole_image": _measures(score, mask, label),
        "fov": _measures(score[region], mask[region], label[region]),
    }


def mean_metrics(per_image: Iterable[Scores]) -> Scores:
    """Average results of ``metrics`` over pictures, leaving out those that are undefined.

    Examples:
        >>> score, label = torch.tensor([[0.1, 0.6, 0.9]]), torch.tensor([[False, False, True]])
        >>> scores = segmentation.metrics(score, score > 0.5, label, torch.ones(1, 3))
        >>> segmentation.mean_metrics([scores, scores])["fov"]["auc"]
        1.0
    """
    results = list(per_image)
    if not results:
        raise ValueError("per_image must hold at least one result")

    def mean(region: str, name: str) -> float:
        values = [scores[region][name] for scores in results]
        return torch.tensor(values, dtype=torch.float64).nanmean().item()

    return {
        region: {name: mean(region, name) for name in measures}
        for region, measures in results[0].items()
    }


def cldice(mask: Tensor, label: Tensor) -> float:
    """clDice, the Dice of centre lines, for bool ``(H, W)``; NaN if both are empty.

    It asks whether each one's skeleton lies in the other, so thin vessels count as wide ones do.

    Source: Shit et al., CVPR 2021.

    Examples:
        >>> segmentation.cldice(torch.eye(5).bool(), torch.eye(5).bool())
        1.0
    """
    _check_shapes(label, mask=mask)
    found, true = (x.bool().cpu().numpy() for x in (mask, label))
    if not (found.any() and true.any()):
        return 0.0 if found.any() or true.any() else math.nan
    precision = true[skeletonize(found)].mean()
    recall = found[skeletonize(true)].mean()
    return float(2 * precision * recall / (precision + recall)) if precision + recall else 0.0
