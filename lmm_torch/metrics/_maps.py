"""How a metric reads a prediction and a target."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from .._checks import check_tensor, integer
from .._kernels.connected.launch import Array
from .._kernels.surfaces import VOID
from .._operands import Spacing, Steps, as_label_map, spacings_of, void_in
from .._public import check_eager

_MOST_CLASSES = 2**20
# Beyond so many, finding the classes that are present is quicker than trying each.
_FEW_CLASSES = 32
_NAMES = ("the prediction", "the target")


class MetricOptions(TypedDict, total=False):
    """What every metric takes; the package's docstring describes them."""

    dims: int | None
    ignore_index: int | None
    include_background: bool


def _box_of(mask: Array) -> tuple[slice, ...]:
    """Of a volume that is not empty."""
    plane = np.any(mask, 0, keepdims=True)[0]
    profiles = (mask.reshape(len(mask), -1).any(1), plane.any(1), plane.any(0))
    return tuple(slice(found[0], found[-1] + 1) for found in map(np.flatnonzero, profiles))


class Masks(NamedTuple):
    """One class of a pair, on the host. A volume is cropped to ``box``, which holds all of it."""

    number: int
    prediction: Array
    target: Array
    box: tuple[slice, ...]


class Pair(NamedTuple):
    """One sample's checked maps, with ``VOID`` where they do not count."""

    prediction: Tensor
    target: Tensor
    steps: Steps
    has_void: bool
    # The classes to score, and the result's column for the first.
    scored: range
    first_column: int

    @property
    def classes(self) -> int:
        return self.scored.stop

    def column(self, number: int) -> int:
        return self.first_column + number - self.scored.start

    def masks(self) -> Iterator[Masks]:
        """Of each class to score that either map holds."""
        maps = [y.numpy(force=True) for y in (self.prediction, self.target)]
        numbers: Iterable[int] = self.scored
        if self.classes > _FEW_CLASSES:
            numbers = [n for n in np.union1d(*maps).tolist() if n in self.scored]
        else:
            maps = [y.astype(np.uint8, copy=False) for y in maps]
        for number in numbers:
            prediction, target = (y == number for y in maps)
            if not (target.any() or prediction.any()):
                continue
            box = tuple(slice(0, length) for length in target.shape)
            if target.ndim == 3:
                box = _box_of(prediction | target)
            cropped = (np.ascontiguousarray(mask[box]) for mask in (prediction, target))
            yield Masks(number, next(cropped), next(cropped), box)


def in_channels(
    guess: Tensor, truth: Tensor, spacing: Spacing, dims: int | None, has_channels: bool
) -> tuple[Tensor, Tensor, list[Steps]]:
    """Both maps as ``(N, C, *size)``, and each sample's steps."""
    for y, name in zip((guess, truth), _NAMES, strict=True):
        check_tensor(y, name)
    if guess.shape != truth.shape or guess.device != truth.device:
        raise ValueError(
            "the prediction and the target must be of one shape on one device, got "
            f"{tuple(guess.shape)} on {guess.device} and {tuple(truth.shape)} on {truth.device}"
        )
    check_eager(truth)
    is_implied = isinstance(spacing, (list, tuple)) or getattr(spacing, "ndim", 0) > 0
    if has_channels and dims is None and truth.dim() == 4 and not is_implied:
        dims = 2
    spacings = spacings_of(truth, spacing, dims, are_classes=True)
    size = truth.shape[-len(spacings[0]) :]
    leading = truth.shape[: -len(size)]
    if len(leading) > 2 or (leading[1:] not in ((), (1,)) and not has_channels):
        raise ValueError(
            "the maps must be numbers (N, *size) or (N, 1, *size), or with no classes masks "
            f"(N, C, *size); but {tuple(truth.shape)} has {len(size)} spatial axes here. Give the "
            "spacing a number for each spatial axis"
        )
    if not size.numel():
        raise ValueError(f"the maps must not be empty, got {tuple(truth.shape)}")
    shape = (*leading, 1, 1)[:2] + size
    return guess.reshape(shape), truth.reshape(shape), spacings


def check_values(y: Tensor, classes: int | None, name: str) -> None:
    low, high = map(int, y.aminmax())
    if low >= 0 and high < (classes or 2):
        return
    allowed = "a mask holds only 0 and 1; for class numbers give classes, and"
    if classes is not None:
        allowed = f"classes={classes} allows 0 to {classes - 1};"
    raise ValueError(
        f"{name} holds {low if low < 0 else high}, but {allowed} name a value of the target that "
        "is no class as ignore_index"
    )


class Batch:
    """A metric's operands. With no ``classes``, each channel is a pair of two classes."""

    def __init__(
        self,
        guess: Tensor,
        truth: Tensor,
        classes: int | None,
        spacing: Spacing,
        *,
        dims: int | None = None,
        ignore_index: int | None = None,
        include_background: bool = True,
    ) -> None:
        self.classes = None if classes is None else integer(classes, "classes", 1, _MOST_CLASSES)
        self.prediction, self.target, self.spacings = in_channels(
            guess, truth, spacing, dims, classes is None
        )
        self.ignore_index = ignore_index
        self.dims = len(self.spacings[0])
        total = self.classes or self.target.shape[1]
        # As in MONAI, a single channel is never the background.
        self.first = int(not include_background and total > 1)
        self.columns = total - self.first

    def refuse_signals(self) -> None:
        if self.dims == 1:
            raise ValueError("this score needs 2 or 3 spatial axes, got 1")

    def _pair(self, sample: int, channel: int) -> Pair:
        given = (self.prediction[sample, channel], self.target[sample, channel])
        maps = [as_label_map(y, name) for y, name in zip(given, _NAMES, strict=True)]
        void = void_in(maps[1], self.ignore_index)
        maps = [y.byte() if y.dtype == torch.bool else y for y in maps]
        is_void = None if void is None else maps[1] == void
        if is_void is not None and not is_void.view(torch.uint8).amax():
            is_void = None
        for y, original, name in zip(maps, given, _NAMES, strict=True):
            if original.dtype != torch.bool or self.classes == 1:
                check_values(
                    y if is_void is None else y.masked_fill(is_void, 0), self.classes, name
                )
        if is_void is not None:
            maps = [y.to(torch.int32, copy=True).masked_fill_(is_void, VOID) for y in maps]
        steps = self.spacings[sample % len(self.spacings)]
        if self.classes is None:
            return Pair(
                maps[0], maps[1], steps, is_void is not None, range(1, 2), channel - self.first
            )
        return Pair(
            maps[0], maps[1], steps, is_void is not None, range(self.first, self.classes), 0
        )

    def scores(self, score: Callable[[Pair], Iterable[tuple[int, Any]]], *each: int) -> Tensor:
        """``(N, columns, *each)``. A class for which ``score`` yields no value gets NaN."""
        samples, channels = self.target.shape[:2]
        found = np.full((samples, self.columns, *each), math.nan, np.float32)
        first = self.first if self.classes is None else 0
        for sample, channel in itertools.product(range(samples), range(first, channels)):
            pair = self._pair(sample, channel)
            for number, value in score(pair):
                found[sample, pair.column(number)] = value
        return torch.from_numpy(found).to(self.target.device)

    def scores_of_masks(self, score: Callable[[Masks, Steps], Any], *each: int) -> Tensor:
        self.refuse_signals()

        def of_pair(pair: Pair) -> Iterator[tuple[int, Any]]:
            return ((masks.number, score(masks, pair.steps)) for masks in pair.masks())

        return self.scores(of_pair, *each)
