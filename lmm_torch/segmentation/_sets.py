"""The pictures of any dataset, read as a model needs them."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from .._adapters.items import Item, class_numbers, unpack_item
from ..data import Classes, SegmentationDataset
from ..models import Settings

_WHITE = 255


def _items(dataset: Any) -> Iterator[Any]:
    """A torch ``Dataset`` need not raise IndexError at its end."""
    if hasattr(dataset, "__iter__") or not hasattr(dataset, "__len__"):
        return iter(dataset)
    return (dataset[index] for index in range(len(dataset)))


def _are_masks(items: Iterator[Any]) -> bool:
    """Whether all the labels are black and white. Any other label ends the search."""
    for item in items:
        label = unpack_item(item).label
        if label is None or not label.dim():
            return False
        if ((label != 0) & (label.long() != _WHITE)).any():
            return False
    return True


class LabelledSet:
    """Yields each picture's name and a call that reads it, so that a fault need not end the rest.

    Attributes:
        ignore: the class number of pixels that do not count.
        names: those of the classes, or None.
    """

    def __init__(self, dataset: Any, settings: Settings | None, ignore: int | None) -> None:
        self.settings = settings
        self.reads_files = isinstance(dataset, SegmentationDataset) and dataset.transforms is None
        self.dataset = dataset.as_trained(settings) if self.reads_files else dataset
        self.are_masks = False
        classes = getattr(self.dataset, "classes", None)
        if not isinstance(classes, Classes):
            classes = Classes()
            if ignore is None:
                self._look_for_masks()
        self.ignore = classes.ignore_index if ignore is None else ignore
        self.names = classes.names
        if self.names is None and settings and settings.classes:
            self.names = settings.classes.names

    def _look_for_masks(self) -> None:
        ahead = _items(self.dataset)
        if ahead is self.dataset:  # An iterator gives its items only once.
            ahead, self.dataset = itertools.tee(self.dataset)
        self.are_masks = _are_masks(ahead)

    def _read(self, index: int) -> Item:
        framing = self.settings.framing if self.settings else self.dataset.framing
        return Item(*self.dataset.read(index, framing))

    def _unpack(self, given: Any) -> Item:
        image, label, region = unpack_item(given)
        if label is not None:
            label = label.cpu()
            label = class_numbers(label != 0 if self.are_masks else label)
        if region is None and self.settings:
            region = self.settings.framing.region_of(image)
        return Item(image, label, region)

    def __len__(self) -> int:
        return operator.length_hint(self.dataset)

    def __iter__(self) -> Iterator[tuple[Any, Callable[[], Item]]]:
        if self.reads_files:
            for index, path in enumerate(self.dataset.images):
                yield path, functools.partial(self._read, index)
        else:
            for index, item in enumerate(_items(self.dataset)):
                yield index, functools.partial(self._unpack, item)
