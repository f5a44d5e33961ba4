"""Class names and label values, as a set's own files list them."""

import contextlib
import csv
import dataclasses
import itertools
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from ..._io.class_finding import Asked, Ignored, as_values
from ..._io.classes import Classes
from ..._io.files import FileError
from ..._io.label_file import open_label
from ..._io.text import read_text
from .folders import IMAGES, child, is_split

IGNORE = "__ignore__"
BACKGROUND = "background"
_NAME_FILES = ("class_names.txt", "classes.txt", "labels.txt", "obj.names")
_MOST_CLASSES = 65_000
_VALUE_TITLES = ("pixel value", "value", "id")
_NAME_TITLES = ("class", "class name", "name", "label")


def class_name(given: object) -> str:
    """Written one way, so that a stray space or macOS's accents make no second class."""
    name = " ".join(unicodedata.normalize("NFC", str(given)).split())
    if not name or not isinstance(given, (str, int)):
        raise ValueError(f"{given!r:.40} is not the name of a class")
    return name


def is_background(name: str) -> bool:
    return name.strip("_").casefold() in (BACKGROUND, "bg")


def names_file(root: Path) -> Path | None:
    """In a folder, or in that of its set if the folder is one split."""
    root = Path(os.path.abspath(root))
    folders = [root]
    if is_split(root):
        folders.append(root.parent)
        if root.parent.name.casefold() in IMAGES:
            folders.append(root.parent.parent)
    candidates = (child(folder, name) for folder in folders for name in _NAME_FILES)
    return next((path for path in candidates if path.is_file()), None)


def read_names(path: Path) -> list[str]:
    """One per line. A comment is no class, nor is labelme's line for what is ignored."""
    lines = [line.strip() for line in read_text(path).splitlines()]
    # A class may be called #1.
    names = [class_name(line) for line in lines if line and not re.match(r"#(?!\d)", line)]
    names = [name for name in names if name != IGNORE]
    if not 0 < len(names) <= _MOST_CLASSES:
        raise FileError(path, f"it must name 1 to {_MOST_CLASSES} classes, one per line")
    return names


def _column(header: list[str], titles: tuple[str, ...], path: Path) -> int:
    places = [header.index(title) for title in titles if title in header]
    if not places:
        raise FileError(path, "its first line must name the columns Pixel Value and Class")
    return places[0]


def _is_value(cell: str) -> bool:
    return cell.strip().isdecimal()


def names_by_value(path: Path) -> dict[int, str]:
    """Roboflow's table of pixel values and classes, also as a spreadsheet saves it again."""
    lines = list(enumerate(read_text(path).splitlines(), 1))
    # A comment has a space after its mark, and a spreadsheet's error such as #N/A has none.
    lines = [(line, text) for line, text in lines if not re.match(r"\s*(# |sep=|[,;\s]*$)", text)]
    delimiter = max(",;\t", key=lambda mark: sum(mark in text for _, text in lines))
    try:
        rows = [
            (line, next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)))
            for line, text in lines
        ]
    except csv.Error as error:
        raise FileError(path, f"not valid CSV: {error}") from error
    heads = list(itertools.takewhile(lambda row: not any(map(_is_value, row[1])), rows))
    titles = [[" ".join(re.findall("[a-z]+", cell.casefold())) for cell in row] for _, row in heads]
    header = next((row for row in titles if set(row) & set(_NAME_TITLES)), [])
    columns = 0, 1
    if len(header) > 2 or _NAME_TITLES[0] in header[:1]:
        columns = _column(header, _VALUE_TITLES, path), _column(header, _NAME_TITLES, path)
    # A further line above the table may be the background's own, with its value damaged.
    has_background = any(cell.strip() == "0" for _, row in rows for cell in row)
    rows = rows[len(heads) if has_background else min(len(heads), 1) :]
    names = {}
    for line, cells in rows:
        value, name = (cells[n].strip() if n < len(cells) else "" for n in columns)
        if not (re.fullmatch(r"\d{1,5}", value) and name) or int(value) in names:
            raise FileError(
                path, f"line {line} must be a new pixel value and a class, as in 1, cat"
            )
        names[int(value)] = class_name(name)
    if len(names) < 2:
        raise FileError(path, "it must list at least two pixel values, each with its class")
    return dict(sorted(names.items()))


def with_listed_names(classes: Classes, path: Path) -> Classes:
    """A line names each value from 0, or each class. The background's line may be missing."""
    names = read_names(path)
    if len(names) == len(classes) - 1 and not any(map(is_background, names)):
        names = [BACKGROUND, *names]
    by_value = classes.named(dict(enumerate(names)))
    if by_value.names:
        return by_value
    if len(classes) == 2 == len(names):
        background_first = sorted(names, key=lambda name: not is_background(name))
        return dataclasses.replace(classes, names=tuple(background_first))
    warnings.warn(
        f"{path}: its {len(names)} lines do not name the labels' values {classes.values!s:.200}, "
        "so the classes go by their numbers; write a line for each value from 0",
        stacklevel=1,
    )
    return classes


def listed_names(root: Path) -> list[str]:
    """Those in the set's file of names, if it has one."""
    path = names_file(root)
    return read_names(path) if path else []


def with_background(names: Iterable[str]) -> list[str]:
    """Each name once, in its order, after the background."""
    names = list(dict.fromkeys(names))
    background = next(filter(is_background, names), BACKGROUND)
    return [background, *(name for name in names if not is_background(name) and name != IGNORE)]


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
