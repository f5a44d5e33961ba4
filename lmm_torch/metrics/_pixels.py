"""Scores that count pixels: of one picture, and pooled over many."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._checks import integer
from .._operands import as_label_map
from .._public import plain, public

# The counts grow with its square.
MOST_CLASSES = 4096


class Confusion:
    """Counts the pixels of each true class by the class that they were given.

    A score is NaN where it is undefined, as for a class that is neither present nor predicted.

    Args:
        classes: their number, from 2 to 4,096.

    Attributes:
        counts: int64 ``(classes, classes)``, with a row for each true class.

    Raises:
        ValueError: if ``add`` gets maps of different shapes, or a value that is no class.

    Examples:
        >>> pixels = metrics.Confusion(3)
        >>> pixels.add(torch.tensor([0, 1, 1, 2]), torch.tensor([0, 1, 2, 2]))
        >>> pixels.iou.tolist()
        [1.0, 0.5, 0.5]
    """

    def __init__(self, classes: int) -> None:
        classes = integer(classes, "classes", 2, MOST_CLASSES)
        self.counts = torch.zeros(classes, classes, dtype=torch.int64, device="cpu")

    @classmethod
    def of(cls, counts: Tensor) -> Self:
        """From counts ``(..., classes, classes)``. Scores per class keep the leading axes."""
        confusion = cls(counts.shape[-1])
        confusion.counts = counts
        return confusion

    def add(self, prediction: Tensor, label: Tensor, counted: Tensor | None = None) -> None:
        """Add class numbers or bools of one shape, where the bool ``counted`` is true."""
        if prediction.shape != label.shape:
            shapes = f"{tuple(prediction.shape)} and {tuple(label.shape)}"
            raise ValueError(f"prediction and label must have the same shape, got {shapes}")
        classes = len(self.counts)
        given, true = (plain(x).cpu() for x in (prediction, label))
        if counted is not None:
            counted = plain(counted).cpu().bool()
            given = given[counted]
            true = true[counted]
        for name, numbers in (("prediction", given), ("label", true)):
            if numbers.numel() and not 0 <= numbers.min() <= numbers.max() < classes:
                raise ValueError(
                    f"the {name} holds classes {int(numbers.min())} to {int(numbers.max())}, but "
                    f"{classes} classes are being scored"
                )
        pairs = (true.long() * classes + given.long()).flatten()
        self.counts += pairs.bincount(minlength=classes**2).view(classes, classes)

    def _totals(self) -> tuple[Tensor, Tensor, Tensor]:
        counts = self.counts.double()
        return counts.diagonal(0, -2, -1), counts.sum(-2), counts.sum(-1)

    @property
    def iou(self) -> Tensor:
        """Intersection over union, per class."""
        hits, given, true = self._totals()
        return hits / (given + true - hits)

    @property
    def precision(self) -> Tensor:
        """Per class, the fraction of its predicted pixels that are right."""
        hits, given, _ = self._totals()
        return hits / given

    @property
    def recall(self) -> Tensor:
        """Per class, the fraction of its true pixels that were found."""
        hits, _, true = self._totals()
        return hits / true

    @property
    def f1(self) -> Tensor:
        """F1, or Dice, per class."""
        hits, given, true = self._totals()
        return 2 * hits / (given + true)

    @property
    def miou(self) -> float:
        """The mean of ``iou`` over the classes that have one, the background included."""
        return self.iou.nanmean().item()

    @property
    def pixel_accuracy(self) -> float:
        """The fraction of all pixels that are right."""
        hits, _, true = self._totals()
        return (hits.sum() / true.sum()).item()


Scores = dict[str, dict[str, float]]


def _check_shapes(label: Tensor, **others: Tensor) -> None:
    for name, other in others.items():
        if other.shape != label.shape:
            shapes = f"{tuple(other.shape)} and {tuple(label.shape)}"
            raise ValueError(f"{name} and label must have the same shape, got {shapes}")


def _as_mask(values: Tensor, name: str) -> Tensor:
    """On the CPU. Any whole number but 0 is true."""
    return as_label_map(values.cpu(), name) != 0


@public(reads_values=True, gives_a_map=False)
def roc_curve(score: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """False and true positive rates, ``(T,)`` each, for a score and a bool label of one shape.

    Args:
        score: of any shape, higher on the foreground.
        label: the target mask, of that shape.

    Returns:
        The two rates, from the highest threshold to the lowest.

    Raises:
        TypeError: if the label holds numbers that are not whole.
        ValueError: if the shapes differ.

    Examples:
        >>> score, label = torch.tensor([[0.1, 0.6, 0.9]]), torch.tensor([[False, False, True]])
        >>> torch.trapezoid(*metrics.roc_curve(score, label)[::-1]).item()
        1.0
    """
    _check_shapes(label, score=score)
    values = score.detach().cpu().to(torch.promote_types(score.dtype, torch.float32)).numpy()
    truth = _as_mask(label, "label").numpy()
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


@public(reads_values=True, gives_a_map=False)
def binary_scores(score: Tensor, mask: Tensor, label: Tensor, region: Tensor) -> Scores:
    """AUC, accuracy, sensitivity, specificity and F1 of one picture.

    They are given under ``"whole_image"``, as in the paper, and under ``"fov"``, which is harder.
    A measure that is undefined, such as sensitivity with an empty label, is NaN.

    Args:
        score: ``(H, W)``, higher on the foreground.
        mask: the prediction, of that shape.
        label: the target, of that shape.
        region: the pixels that count under ``"fov"``.

    Returns:
        For each of those two keys, a dict of the five scores.

    Raises:
        TypeError: if a mask holds numbers that are not whole.
        ValueError: if the shapes differ.

    Examples:
        >>> score, label = torch.tensor([[0.1, 0.6, 0.9]]), torch.tensor([[False, False, True]])
        >>> scores = metrics.binary_scores(score, score > 0.5, label, torch.ones(1, 3))
        >>> scores["fov"]["specificity"]
        0.5
    """
    _check_shapes(label, score=score, mask=mask, region=region)
    score = score.cpu()
    mask = _as_mask(mask, "mask")
    label = _as_mask(label, "label")
    region = _as_mask(region, "region")
    return {
        "whole_image": _measures(score, mask, label),
        "fov": _measures(score[region], mask[region], label[region]),
    }


def mean_scores(per_image: Iterable[Scores]) -> Scores:
    """Average results of ``binary_scores`` over pictures, leaving out those that are undefined.

    Args:
        per_image: what ``binary_scores`` gave for each picture.

    Returns:
        The means, under the same keys.

    Raises:
        ValueError: if there is no result.

    Examples:
        >>> score, label = torch.tensor([[0.1, 0.6, 0.9]]), torch.tensor([[False, False, True]])
        >>> scores = metrics.binary_scores(score, score > 0.5, label, torch.ones(1, 3))
        >>> metrics.mean_scores([scores, scores])["fov"]["auc"]
        1.0
    """
    results = list(per_image)
    if not results:
        raise ValueError("per_image must hold at least one result")

    def mean(region: str, name: str) -> float:
        values = [scores[region][name] for scores in results]
        return torch.tensor(values, dtype=torch.float64, device="cpu").nanmean().item()

    return {
        region: {name: mean(region, name) for name in measures}
        for region, measures in results[0].items()
    }
