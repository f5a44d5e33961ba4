"""Validation scores, from counts that processes can add up."""

import warnings

import torch
from torch import Tensor

from ..segmentation import Confusion, Evaluation, Segmentation

LIGHTS = ("", "_dim")
_BINS = 10_000
_THRESHOLDS = 100
# Dim light can wipe faint objects out, and would then pull the threshold to nearly 0.
_MOST_GIVEN_UP = 0.05
# A slack lowers the threshold to no less than this much of the middle of the good ones.
_LOWEST_SHARE = 0.8


def _count(found: Segmentation, label: Tensor, counted: Tensor, classes: int) -> Tensor:
    if classes == 2:
        bins = (found.score * _BINS).long().clamp_(max=_BINS - 1) + _BINS * label
        return bins[counted].cpu().bincount(minlength=2 * _BINS).view(2, _BINS)
    evaluation = Evaluation()
    evaluation.add(found, label, counted, classes=classes)
    return evaluation.pooled.counts


def count(lit: list[Segmentation], label: Tensor, counted: Tensor, classes: int) -> Tensor:
    """In each light: for two classes, each one's histogram of scores; for more, their confusion."""
    return torch.stack([_count(found, label, counted, classes) for found in lit])


def _best_threshold(f1: Tensor, slack: float) -> int:
    """Its place in ``f1``, which has a row for each light."""
    suits_good_light = f1[0] >= f1[0].max() - _MOST_GIVEN_UP - slack
    means = f1.mean(0) * suits_good_light
    good = ((means >= means.max() - slack) & suits_good_light).nonzero()[:, 0]
    # On learnt pictures F1 is flat, and the low end of that range would let in any speck.
    middle = float(good[0] + good[-1]) / 2
    return int(good[good >= (_LOWEST_SHARE if slack else 1) * middle][0])


def _two_class_scores(counts: Tensor, threshold: float | None, slack: float) -> dict[str, float]:
    """AUC and F1 in each light, at the given threshold or one with a good mean F1."""
    above = counts.flip(2).cumsum(2).flip(2)
    confusions = torch.stack([above[..., :1] - above, above], 3).transpose(1, 2)
    f1 = Confusion.of(confusions[:, :: _BINS // _THRESHOLDS]).f1[..., 1].nan_to_num()
    best = _best_threshold(f1, slack) if threshold is None else int(threshold * _THRESHOLDS + 1e-6)
    if threshold is None and not above[0, 1, 0]:
        best = _THRESHOLDS // 2
        warnings.warn(
            "the validation labels have no foreground, so the threshold stays 0.5, and the last "
            "net is kept; validate on pictures that have some",
            stacklevel=1,
        )
    found = {"mean_f1": f1[:, best].mean().item(), "threshold": threshold or best / _THRESHOLDS}
    for n, light in enumerate(LIGHTS):
        false, true = torch.nn.functional.pad(above[n].double() / above[n, :, :1], (0, 1))
        found[f"auc{light}"] = -torch.trapezoid(true, false).item()
        found[f"f1{light}"] = f1[n, best].item()
    return found


def scores(counts: Tensor, threshold: float | None, slack: float = 0.0) -> dict[str, float]:
    if counts.shape[1] == 2:
        return _two_class_scores(counts, threshold, slack)
    found = {}
    for light, confusion in zip(LIGHTS, map(Confusion.of, counts), strict=True):
        found[f"miou{light}"] = confusion.miou
        found[f"pixel_accuracy{light}"] = confusion.pixel_accuracy
    return {"mean_miou": (found["miou"] + found["miou_dim"]) / 2, **found}
