"""YOLO's polygons, as Ultralytics, Roboflow and CVAT write them."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._io.decoded import Array
from ..._io.files import FileError
from ..._io.names import list_images, stem_of
from ..._io.pairing import Listed, Missing
from ..._io.text import read_lines, read_yaml
from .annotated import Annotated
from .folders import SPLITS, Layout, all_splits, child, files_in, is_split, subfolders
from .names import class_name, listed_names, with_background
from .painting import Canvas
from .paths import Confined

# Roboflow writes these one folder too high.
_ROBOFLOW_PATHS = ("../train", "../val", "../test")
_NOT_LABELS = ("classes", "labels", "readme")


def _config_in(root: Path) -> Path | None:
    found = files_in(root, ".yaml", ".yml")
    usual = [path for path in found if path.stem.casefold() in ("data", "dataset")]
    has_pictures = child(root, "images").is_dir() or any(
        child(root, s, "valid").is_dir() for s in SPLITS
    )
    return next(iter(usual or (found if len(found) == 1 and has_pictures else [])), None)


def _config(path: Path) -> dict[str, Any]:
    content = read_yaml(path)
    if not isinstance(content, dict):
        raise FileError(path, "it must be a mapping with names, train and val")
    return {"val" if key in SPLITS["val"] else key: value for key, value in content.items()}


def _names_in(path: Path) -> dict[int, str]:
    config = _config(path)
    names = config.get("names")
    names = {str(n): name for n, name in enumerate(names)} if isinstance(names, list) else names
    if not isinstance(names, dict) or not all(
        key.isdecimal() and len(key) < 6 and isinstance(name, str) and name.strip()
        for key, name in names.items()
    ):
        raise FileError(path, "its names must be a list of text, or map class numbers to text")
    return dict(sorted((int(key), class_name(name)) for key, name in names.items()))


def _labels_folder(images: Path) -> Path:
    """The last ``images`` in the path becomes ``labels``; without one, they lie side by side."""
    for depth, folder in enumerate([images, *images.parents][:3]):
        if folder.name.casefold() == "images":
            return child(folder.parent, "labels").joinpath(
                *images.parts[len(images.parts) - depth :]
            )
    return images


def _pictures_folder(root: Path) -> Path:
    images = child(root, "images")
    return images if images.is_dir() else root


def _label_files(root: Path) -> list[Path]:
    found = files_in(_labels_folder(_pictures_folder(root)), ".txt")
    return [path for path in found if not path.stem.casefold().startswith(_NOT_LABELS)]


def _polygons(path: Path) -> list[tuple[int, int, Array]]:
    """Each line's number, its class, and its corners as fractions of the picture."""
    found = []
    for line, text in read_lines(path):
        try:
            category, *corners = map(float, text.split())
        except ValueError as error:
            raise FileError(path, f"line {line} must hold numbers, with spaces between") from error
        cause = None
        if len(corners) in (4, 5):
            cause = "is a box, not a polygon; export the labels for segmentation"
        elif (
            len(corners) < 6 or len(corners) % 2 or not (0 <= category < 1e5 and category % 1 == 0)
        ):
            cause = "must hold a class number, and then x and y of three corners or more"
        elif not all(-0.5 <= corner <= 1.5 for corner in corners):
            cause = "must give its corners as fractions of the picture, from 0 to 1"
        if cause:
            raise FileError(path, f"line {line} {cause}")
        found.append((line, int(category), np.reshape(corners, (-1, 2))))
    return found


class YOLO(Annotated):
    """``images/x.jpg`` with its polygons in ``labels/x.txt``; see ``SegmentationDataset``.

    An empty or a missing file is a picture with no object. ``data.yaml`` gives names and splits.
    """

    @classmethod
    def recognises(cls, root: Path) -> bool:
        pictures = _pictures_folder(root)
        stems = set(map(stem_of, list_images(pictures)))
        return any(path.stem in stems for path in _label_files(root))

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        path = _config_in(root)
        if path is None:
            return []
        config = _config(path)
        listed = []
        for split in SPLITS:
            # Roboflow lists a test split, whether or not there is one.
            if config.get(split) not in (None, "", "null", "~") and "names" in config:
                exists = all(place.exists() for place in cls._places(path, split, Confined(root)))
                if exists or split == "train":
                    listed.append(split)
        return listed

    @staticmethod
    def _places(config: Path, split: str, paths: Confined) -> list[Path]:
        written = _config(config)[split]
        root = config.parent
        places = []
        entries = written if isinstance(written, list) else [written]
        for entry in entries:
            is_roboflows = isinstance(entry, str) and entry.startswith(_ROBOFLOW_PATHS)
            path = entry.removeprefix("../") if is_roboflows else entry
            places.append(paths.follow(config, path, [root]))
        return places

    def _listed(self, config: Path, split: str) -> list[Path]:
        paths = Confined(config.parent)
        images = []
        for place in self._places(config, split, paths):
            if place.suffix.lower() == ".txt":
                folders = [place.parent, config.parent]
                images += [paths.follow(place, line, folders) for _, line in read_lines(place)]
            else:
                pictures = _pictures_folder(place)
                for folder in (pictures, *subfolders(pictures)):
                    images += list_images(folder)
        paths.warn()
        return images

    def _categories(self, root: Path) -> dict[int, str]:
        root = Path(os.path.abspath(root))
        above = root.parents[:2] if is_split(root) or root.name == "images" else ()
        for folder in (root, *above):
            config = _config_in(folder)
            if config:
                return _names_in(config)
        listed = listed_names(root)
        if listed:
            return dict(enumerate(listed))
        files = [path for folder in all_splits(root) for path in _label_files(folder)]
        top = max((category for path in files for _, category, _ in _polygons(path)), default=0)
        warnings.warn(f"{root} has no data.yaml, so its classes are named by number", stacklevel=1)
        return {category: f"class {category}" for category in range(top + 1)}

    def _layout(self, root: Path) -> Layout:
        config = _config_in(root)
        if self.split and config:
            images = self._listed(config, self.split)
        else:
            images = list_images(_pictures_folder(root))
        self._name_of = self._categories(root)
        self._names = with_background(self._name_of.values())
        folders = {folder: _labels_folder(folder) for folder in {path.parent for path in images}}
        texts = {(f, p.stem): p for f, beside in folders.items() for p in files_in(beside, ".txt")}
        labels = {
            p: texts.get((p.parent, stem_of(p)), folders[p.parent] / f"{stem_of(p)}.txt")
            for p in images
        }
        if images and not any(path.exists() for path in labels.values()):
            raise Missing(folders[images[0].parent], "it holds no .txt label of any picture")
        return Layout(images, Listed(root, labels))

    def _numbers(self, image: Path, size: tuple[int, ...]) -> Array:
        path = self._labels.find(image)
        canvas = Canvas(size)
        if not path.exists():
            return canvas.label
        for line, category, corners in _polygons(path):
            if category not in self._name_of:
                raise FileError(path, f"line {line} has the class {category}, which has no name")
            canvas.draw("polygon", corners * size[::-1], self._number(self._name_of[category]))
        return canvas.label
