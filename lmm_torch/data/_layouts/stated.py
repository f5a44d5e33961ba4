"""What a set's own files say of the values in its label images."""

import contextlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ..._io.files import FileError
from .._class_finding import Asked, Ignored, as_values
from .._label_file import open_label


class ClassTable(NamedTuple):
    """``names`` has one for each class's value, in the classes' order."""

    names: Mapping[int, str]
    ignore: tuple[int, ...] = ()
    # Why these are not all the values, if the user would not expect that.
    notice: str | None = None


def _fits(table: ClassTable, labels: list[Path]) -> bool:
    """Labels that were saved again, as black and white, hold no stated class but 0."""
    drawn = [value for value in table.names if value]
    for path in labels:
        with contextlib.suppress(FileError):
            if open_label(path).survey.among(drawn).any():
                return True
    return False


def as_in_table(
    table: ClassTable, labels: list[Path], classes: Asked, ignore: Ignored, invert: bool
) -> tuple[Asked, Ignored, bool]:
    """The arguments of ``find_classes``, with what the user has left open filled in."""
    ignored = as_values(ignore)
    kept = [value for value in table.names if value not in ignored]
    if isinstance(classes, (list, tuple)):
        listed = {value for group in classes for value in as_values(group)}
        unlisted = [value for value in table.ignore if value not in listed]
        return classes, tuple(dict.fromkeys([*ignored, *unlisted])), invert
    if classes not in (None, len(kept), len(table.names)) or not _fits(table, labels):
        return classes, ignore, invert
    if table.notice:
        warnings.warn(table.notice, stacklevel=1)
    return kept, tuple(dict.fromkeys([*ignored, *table.ignore])), invert
