"""Class names, as annotation tools list them."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from ..._io.files import FileError
from ..._io.text import read_lines, read_text
from .folders import IMAGES, is_split

IGNORE = "__ignore__"
BACKGROUND = "background"
_NAME_FILES = ("class_names.txt", "classes.txt", "labels.txt", "obj.names")
_MOST_CLASSES = 65_000


def class_name(given: object) -> str:
    """Spelt one way, so that a stray space or macOS's accents make no second class."""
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
    candidates = (folder / name for folder in folders for name in _NAME_FILES)
    return next((path for path in candidates if path.is_file()), None)


def read_names(path: Path) -> list[str]:
    """One per line. labelme's own line for what is ignored is no class."""
    names = [class_name(line) for line in read_text(path).splitlines() if line.strip()]
    names = [name for name in names if name != IGNORE]
    if not 0 < len(names) <= _MOST_CLASSES:
        raise FileError(path, f"it must name 1 to {_MOST_CLASSES} classes, one per line")
    return names


def names_by_value(path: Path) -> dict[int, str]:
    """Roboflow's table of pixel values and classes, also as a spreadsheet saves it again."""
    names = {}
    for line, text in read_lines(path):
        row = re.fullmatch(r'"?(\d{1,5})"?\s*[,;\t]\s*(.*?)[\s,;]*', text[:1000])
        if row and row[2].strip('" ') and int(row[1]) not in names:
            names[int(row[1])] = class_name(row[2].strip('"'))
        elif text[0].isdecimal() or (names and text.strip(",; ")):
            raise FileError(
                path, f"line {line} must be a new pixel value and a class, as in 1, cat"
            )
    if len(names) < 2:
        raise FileError(path, "it must list at least two pixel values, each with its class")
    return dict(sorted(names.items()))


def listed_names(root: Path) -> list[str]:
    """Those in the set's file of names, if it has one."""
    path = names_file(root)
    return read_names(path) if path else []


def with_background(names: Iterable[str]) -> list[str]:
    """Each name once, in its order, after the background."""
    names = list(dict.fromkeys(names))
    ground = next(filter(is_background, names), BACKGROUND)
    return [ground, *(name for name in names if not is_background(name) and name != IGNORE)]
