"""The pictures of any dataset, read as a model needs them."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from .._adapters.items import Item, class_numbers, unpack_item
from ..data import Classes, SegmentationDataset

_WHITE = 255


def _items(dataset: Any) -> Iterator[Any]:
    """A torch ``Dataset`` need not raise IndexError at its end."""
    if hasattr(dataset, "__iter__") or not hasattr(dataset, "__len__"):
        return iter(dataset)
    return (dataset[index] for index in range(len(dataset)))


def _are_masks(items: Iterator[Any]) -> bool:
    """Whether all the labels are black and white. Any other label ends the search."""
    for label in (unpack_item(item).label for item in items):
        if label is None or not label.dim() or ((label != 0) & (label.long() != _WHITE)).any():
            return False
    return True


class LabelledSet:
    """Yields each picture's name and a call that reads it, so that a fault need not end the rest.

    Attributes:
        ignore: the class number of pixels that do not count.
        names: those of the classes, or None.
    """

    def __init__(self, dataset: Any, model: Any, ignore: int | None) -> None:
        self.dataset, self.model, self.are_masks = dataset, model, False
        self.classes = own = None
        if isinstance(dataset, SegmentationDataset) and dataset.transforms is None:
            self.dataset = dataset.as_trained(model)
            self.classes = own = self.dataset.classes
        elif isinstance(getattr(dataset, "classes", None), Classes):
            own = dataset.classes
        elif ignore is None:
            ahead = _items(dataset)
            if ahead is dataset:
                ahead, self.dataset = itertools.tee(dataset)
            self.are_masks = _are_masks(ahead)
        trained = getattr(model, "classes", None)
        self.names = getattr(own, "names", None) or getattr(trained, "names", None)
        self.ignore = (own or Classes()).ignore_index if ignore is None else ignore

    def _read(self, index: int) -> Item:
        framing = getattr(self.model, "framing", None) or self.dataset.is_fundus
        return Item(*self.dataset.read(index, framing, self.classes))

    def _unpack(self, given: Any) -> Item:
        image, label, region = unpack_item(given)
        if label is not None:
            label = class_numbers(label.cpu() != 0 if self.are_masks else label.cpu())
        if region is None and hasattr(self.model, "framing"):
            region = self.model.framing.region_of(image)
        return Item(image, label, region)

    def __len__(self) -> int:
        return operator.length_hint(self.dataset)

    def __iter__(self) -> Iterator[tuple[Any, Callable[[], Item]]]:
        if self.classes is not None:
            paths = enumerate(self.dataset.images)
            return ((path, functools.partial(self._read, index)) for index, path in paths)
        items = enumerate(_items(self.dataset))
        return ((index, functools.partial(self._unpack, item)) for index, item in items)
