"""The bases of the layouts whose own files tell their splits, or draw their objects."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from torch import Tensor

from ..._io.class_finding import as_values, find_classes
from ..._io.classes import AND, OTHER, Classes, members
from ..._io.decoded import Array
from ..._io.files import FileError, PathLike
from .._datasets import ReadingOptions, SegmentationDataset
from .._labels import read_label
from .folders import split_named
from .names import IGNORE, is_background, with_background


class WithSplits(SegmentationDataset):
    """Takes ``split``, by name or in the second place, as in ``COCO(root, "test")``."""

    def __init__(
        self,
        root: PathLike,
        transforms: Callable[..., Any] | str | None = None,
        *,
        split: str | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        if isinstance(transforms, str):
            split = self._listed_split(root, transforms)
            transforms = None
        self.split = split
        super().__init__(root, transforms, **options)

    def _listed_split(self, root: PathLike, name: str) -> str:
        split = split_named(name)
        listed = self.splits(Path(root))
        if split is None or split not in listed:
            cause = f"it lists no {name} split; its splits are: {', '.join(listed) or 'none'}"
            raise FileError(root, cause)
        return split


VOID = -1
# Pillow rounds corners to whole pixels, so shapes are drawn as much finer as is cheap.
_FINER = (15, 9, 5, 3)
_MOST_DRAWN = 2**22


class Canvas:
    """Where objects overlap, the smaller lies on top; of two as large, the later."""

    def __init__(self, size: tuple[int, ...]) -> None:
        self.label = np.zeros(size, np.int32)
        self.objects = np.zeros(size, np.int32)
        self._smallest = np.full(size, np.iinfo(np.int32).max, np.int32)
        self._object_of: dict[Any, int] = {}
        self._object = 0

    def begin(self, group: Any = None) -> None:
        """What is painted next is a new object, or more of an earlier one of the same group."""
        key = object() if group is None else group
        self._object = self._object_of.setdefault(key, len(self._object_of) + 1)

    def paint(self, mask: NDArray[Any], number: int, top: int = 0, left: int = 0) -> None:
        rows, columns = (np.flatnonzero(mask.any(axis)) for axis in (1, 0))
        if not len(rows):
            return
        mask = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(bool)
        box = np.s_[top + rows[0] : top + rows[-1] + 1, left + columns[0] : left + columns[-1] + 1]
        area = np.count_nonzero(mask)
        wins = mask & (area <= self._smallest[box])
        self.label[box][wins] = number
        self.objects[box][wins] = self._object
        self._smallest[box][wins] = area

    def points(self, given: Any, least: int) -> Array:
        """Checked rows of x and y, where a pixel's centre is at a half."""
        points = np.array(given, np.float64).reshape(-1, 2)
        if len(points) < least:
            raise ValueError(f"a shape has {len(points)} points, but needs {least}")
        reach = 2 * max(self.label.shape)
        if not (np.abs(points - np.divide(self.label.shape[::-1], 2)) <= reach).all():
            raise ValueError("a shape's points lie far outside its picture, or are not numbers")
        return points

    def draw(self, kind: str, points: Array, number: int, width: float = 0) -> None:
        """``kind`` is a method of ``ImageDraw``, and ``width`` that of a line."""
        extent = self.label.shape[::-1]
        first = np.floor(points.min(0) - width).clip(0, extent).astype(int)
        size = np.ceil(points.max(0) + width).clip(0, extent).astype(int) - first
        if not size.all():
            return
        finer = next((n for n in _FINER if size.prod() * n**2 <= _MOST_DRAWN), 1)
        picture = Image.new("1", tuple(size * finer))
        options = {"width": round(width * finer)}
        corners = np.floor((points - first) * finer).ravel().tolist()
        getattr(ImageDraw.Draw(picture), kind)(corners, fill=1, **(options if width else {}))
        centres = np.asarray(picture)[finer // 2 :: finer, finer // 2 :: finer]
        self.paint(centres, number, first[1], first[0])


_UNLISTED = 2**20
# What parsing JSON of the wrong shape can raise.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError)


def malformed(path: Path, error: Exception) -> FileError:
    if isinstance(error, FileError):
        return error
    cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
    return FileError(path, f"not a valid annotation: {cause:.200}")


class Annotated(WithSplits):
    """Class 0 is the background, and the others keep the order of the file that names them.

    Classes are matched by name, so sets and models may number them differently.

    Args:
        split: which of the splits that the root's own files list.
    """

    has_void = False
    _names: list[str]

    def _numbers(self, image: Path, size: tuple[int, ...]) -> Array:
        """Places in ``_names``, or ``VOID``."""
        raise NotImplementedError

    @functools.cached_property
    def _number_of(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self._names)}

    def _number(self, name: str) -> int:
        if name == IGNORE:
            return VOID
        return 0 if is_background(name) else self._number_of[name]

    def _value_names(self) -> Mapping[Any, str]:
        return dict(enumerate(self._names))

    def classes_of(self, family: list[Any], *asked: Any) -> Classes:
        classes, ignore, invert = asked
        names = with_background(name for each in family for name in each._value_names().values())
        if len(names) < 2:
            raise FileError(self.root, "its annotations name no class but the background")
        ignore = as_values(ignore)
        if any(getattr(each, "has_void", False) for each in family) and len(names) <= 255:
            ignore = tuple(dict.fromkeys((*ignore, 255)))
        if classes is None or isinstance(classes, int):
            kept = [number for number in range(len(names)) if number not in ignore]
            if classes is not None and max(classes, 2) not in (len(kept), len(names)):
                raise FileError(
                    self.root, f"it names {len(names)} classes with the background, not {classes}"
                )
            classes = kept
        found = find_classes([], classes, ignore, invert)
        return found if found.names else found.named(dict(enumerate(names)))

    def _values_in(self, classes: Classes) -> list[int | None]:
        """The value that ``classes`` has for each of our names; None if it has none."""
        value_of: dict[str, Any] = {}
        for group, name in zip(classes.values, classes.names or (), strict=False):
            parts = name.split(AND) if isinstance(group, tuple) else [name]
            value_of |= dict(zip(parts, members(group), strict=False))
        # A name that they lack keeps its number, unless that belongs to another name.
        value_of = {name: value for name, value in value_of.items() if value != OTHER}
        taken = set(value_of.values()) - {0}
        return [value_of.get(name, None if n in taken else n) for n, name in enumerate(self._names)]

    def _label(self, image: Path, size: tuple[int, ...], classes: Classes) -> Tensor:
        source = self._labels.find(image)
        try:
            numbers = self._numbers(image, size)
        except MALFORMED as error:
            raise malformed(source, error) from error
        values = self._values_in(classes)
        used = np.unique(numbers[numbers != VOID]).tolist()
        known = {value for group in classes.values for value in members(group)} | {*classes.ignore}
        if classes.are_tones:
            known = {0, 1}
        for number in used:
            if values[number] not in known and OTHER not in known:
                listed = ", ".join(map(classes.title, range(len(classes))))
                raise FileError(
                    source,
                    f"{image.name} has the class {self._names[number]!r:.80}, which is none of "
                    f"the {len(classes)} classes: {listed:.200}",
                )
        table = torch.tensor([*(_UNLISTED if value is None else value for value in values), VOID])
        classes = dataclasses.replace(classes, ignore=(*classes.ignore, VOID))
        return read_label(table[torch.from_numpy(numbers).long()], classes)


class Drawn(Annotated):
    """Its files hold a shape for each object."""

    def _canvas(self, image: Path, size: tuple[int, ...]) -> Canvas:
        raise NotImplementedError

    def _numbers(self, image: Path, size: tuple[int, ...]) -> Array:
        return self._canvas(image, size).label

    def _object_ids(self, image: Path, is_object: Array) -> Array:
        return self._canvas(image, is_object.shape).objects * is_object


def check_size(path: Path, stated: tuple[Any, Any], size: tuple[int, ...]) -> None:
    if None not in stated and tuple(map(int, stated)) != tuple(size):
        raise FileError(
            path,
            f"wrong size: it was drawn on {stated[1]}x{stated[0]}, but its image is "
            f"{size[1]}x{size[0]}",
        )


def mentions(path: Path, *keys: str) -> bool:
    """Whether a JSON file has one of these keys near its start or its end."""
    try:
        with path.open("rb") as file:
            head = file.read(2**16)
            file.seek(max(path.stat().st_size - 2**16, 0))
            seen = (head + file.read()).replace(b"\0", b"")
    except OSError:
        return False
    return any(f'"{key}"'.encode() in seen for key in keys)
