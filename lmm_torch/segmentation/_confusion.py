"""Scores that pool the pixels of many pictures."""

from typing import Self

import torch
from torch import Tensor

from .._checks import integer


class Confusion:
    """Counts the pixels of each true class by the class that they were given.

    A score is NaN where it is undefined, as for a class that is neither present nor predicted.

    Attributes:
        counts: int64 ``(classes, classes)``, with a row for each true class.

    Examples:
        >>> pixels = segmentation.Confusion(3)
        >>> pixels.add(torch.tensor([0, 1, 1, 2]), torch.tensor([0, 1, 2, 2]))
        >>> pixels.iou.tolist()
        [1.0, 0.5, 0.5]
    """

    def __init__(self, classes: int) -> None:
        classes = integer(classes, "classes", 2)
        self.counts = torch.zeros(classes, classes, dtype=torch.int64)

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
        given, true = (x.as_subclass(Tensor).cpu() for x in (prediction, label))
        if counted is not None:
            counted = counted.as_subclass(Tensor).cpu().bool()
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
