"""The base of the layouts whose files name their classes."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._io.classes import AND, OTHER, Classes, members
from ..._io.decoded import Array
from ..._io.files import FileError
from .._class_finding import as_values, find_classes
from .._labels import read_label
from .names import IGNORE, is_background, with_background
from .painting import VOID
from .split import WithSplits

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
