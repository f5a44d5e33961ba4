"""Ultralytics' ``data.yaml``, which names a set's classes and lists its splits."""

import contextlib
import os
from pathlib import Path
from typing import Any

from ..._io.files import FileError
from ..._io.text import MEGABYTE, read_lines, read_text, read_yaml
from .folders import SPLITS, child, files_in, images_below, is_split
from .names import class_name
from .paths import Confined

_MOST_DIGITS = 5
# Roboflow writes these one folder too high.
_ROBOFLOW_PATHS = ("../train", "../val", "../test")
_UNSET = (None, "", "null", "~")
_UNSUPPORTED = {
    "kpt_shape": "its labels are key points of poses; export the labels for segmentation",
    "label_mapping": "it gives the masks' values other meanings; remove it, and group the values "
    "with classes and ignore",
}


def _is_number(text: Any) -> bool:
    return isinstance(text, str) and text.isdecimal() and len(text) <= _MOST_DIGITS


def _mentions(path: Path, key: str) -> bool:
    try:
        return not key or key in read_text(path, MEGABYTE)
    except FileError:
        return False


def pictures_folder(root: Path) -> Path:
    images = child(root, "images")
    return images if images.is_dir() else root


class DataYaml:
    def __init__(self, path: Path) -> None:
        content = read_yaml(path)
        if not isinstance(content, dict):
            raise FileError(path, "it must be a mapping with names, train and val")
        self.path = path
        self.keys = {key: value for key, value in content.items() if value not in _UNSET}
        for key, cause in _UNSUPPORTED.items():
            if key in self.keys:
                raise FileError(path, f"its key {key} is not supported: {cause}")

    @classmethod
    def in_folder(cls, root: Path, with_key: str = "") -> "DataYaml | None":
        """A file that lacks ``with_key`` is not parsed, so its faults harm no other layout."""
        found = [path for path in files_in(root, ".yaml", ".yml") if _mentions(path, with_key)]
        usual = [path for path in found if path.stem.casefold() in ("data", "dataset")]
        if usual:
            return cls(usual[0])
        if len(found) != 1:
            return None
        # Under any other name, it may be a file of another program.
        keys: Any = None
        with contextlib.suppress(FileError):
            keys = read_yaml(found[0])
        return cls(found[0]) if isinstance(keys, dict) and {"names", "nc"} & set(keys) else None

    @classmethod
    def of_set(cls, root: Path, with_key: str = "") -> "DataYaml | None":
        """In a folder, or in that of its set if the folder is one split."""
        root = Path(os.path.abspath(root))
        above = root.parents[:2] if is_split(root) or root.name == "images" else ()
        return next(filter(None, (cls.in_folder(each, with_key) for each in (root, *above))), None)

    @property
    def names(self) -> dict[int, str]:
        names = self.keys.get("names")
        count = self.keys.get("nc")
        if names is None and _is_number(count):
            names = [f"class {number}" for number in range(int(str(count)))]
        if isinstance(names, list):
            names = {str(number): name for number, name in enumerate(names)}
        if not isinstance(names, dict) or not all(
            _is_number(key) and isinstance(name, str) and name.strip()
            for key, name in names.items()
        ):
            raise FileError(
                self.path, "its names must be a list of text, or map class numbers to text"
            )
        return dict(sorted((int(key), class_name(name)) for key, name in names.items()))

    def _entries(self, split: str) -> list[Any]:
        """CVAT takes the keys from its subsets, such as ``Train`` and ``Validation``."""
        entries = []
        for key, value in self.keys.items():
            if key.casefold() in SPLITS[split]:
                entries += value if isinstance(value, list) else [value]
        return entries

    @property
    def _roots(self) -> list[Path]:
        """Its ``path`` is often that of another machine, and then gives way to its own folder."""
        folder = self.path.parent
        written = self.keys.get("path")
        if isinstance(written, str) and os.path.isdir(folder / written.replace("\\", "/")):
            named = (folder / written.replace("\\", "/")).resolve()
            if named.is_relative_to(folder.resolve()):
                return [folder / named.relative_to(folder.resolve()), folder]
        return [folder]

    def _follow(self, paths: Confined, source: Path, written: Any, folders: list[Path]) -> Path:
        if isinstance(written, str) and not os.path.exists(self.path.parent / "data" / "images"):
            # CVAT writes paths as if the set lay in a folder of this name.
            rest = written.replace("\\", "/").removeprefix("data/")
            if any(os.path.exists(folder / rest) for folder in folders):
                written = rest
        if isinstance(written, str) and written.startswith(_ROBOFLOW_PATHS):
            written = written.removeprefix("../")
        return paths.follow(source, written, folders)

    def _places(self, split: str, paths: Confined) -> list[Path]:
        return [self._follow(paths, self.path, each, self._roots) for each in self._entries(split)]

    def _has(self, split: str) -> bool:
        try:
            places = self._places(split, Confined(self.path.parent))
        except FileError:
            if split != "test":
                raise
            return False
        # Roboflow lists a test split, whether or not there is one.
        return bool(places) and (split == "train" or all(place.exists() for place in places))

    @property
    def splits(self) -> list[str]:
        if not {"names", "nc"} & set(self.keys):
            return []
        return [split for split in SPLITS if self._has(split)]

    def images(self, split: str) -> list[Path]:
        paths = Confined(self.path.parent)
        images = []
        for place in self._places(split, paths):
            if place.suffix.lower() == ".txt":
                folders = [place.parent, *self._roots]
                for _, line in read_lines(place):
                    images.append(self._follow(paths, place, line, folders))
            else:
                images += images_below(pictures_folder(place))
        paths.warn()
        return list(dict.fromkeys(images))


def beside(images: Path, root: Path, name: str) -> Path:
    """The last ``images`` in the folder's path becomes ``name``; without one, it stays."""
    within = len(images.parts) - len(root.parts)
    for depth, folder in enumerate([images, *images.parents][: max(within, 0) + 3]):
        if folder.name.casefold() == "images":
            return child(folder.parent, name.casefold()).joinpath(
                *images.parts[len(images.parts) - depth :]
            )
    return images
