"""Ultralytics' ``data.yaml``, with polygons or with semantic masks."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._io.decoded import Array
from ..._io.files import FileError
from ..._io.names import Listed, Missing, list_images, mirrored, stem_of
from ..._io.text import MEGABYTE, read_lines, read_text, read_yaml
from .base import Canvas, Drawn, WithSplits
from .folders import (
    SPLITS,
    Confined,
    Layout,
    all_splits,
    child,
    files_in,
    folders_below,
    images_below,
    is_split,
)
from .names import BACKGROUND, ClassTable, class_name, listed_names, with_background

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


_NOT_LABELS = ("classes", "labels", "readme")


def _pictures(root: Path) -> list[Path]:
    folder = pictures_folder(root)
    # Beside their labels, pictures are not looked for further down: that could be any folder.
    is_named = folder != root or beside(root, root, "labels") != root
    return images_below(folder) if is_named else list_images(folder)


def _label_files(root: Path) -> list[Path]:
    folder = beside(pictures_folder(root), root, "labels")
    folders = [root] if folder == root else folders_below(folder)
    found = [path for each in folders for path in files_in(each, ".txt")]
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


class YOLO(Drawn):
    """``images/x.jpg`` with its polygons in ``labels/x.txt``; see ``SegmentationDataset``.

    An empty or a missing file is a picture with no object. ``data.yaml`` gives names and splits.

    Args:
        root: the folder.
        split: ``"train"``, ``"val"`` or ``"test"``, where a file lists the splits.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    @classmethod
    def recognises(cls, root: Path) -> bool:
        stems = set(map(stem_of, _pictures(root)))
        return any(path.stem in stems for path in _label_files(root))

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        config = DataYaml.in_folder(root)
        return config.splits if config else []

    def _categories(self, root: Path) -> dict[int, str]:
        config = DataYaml.of_set(root)
        if config:
            return config.names
        listed = listed_names(root)
        if listed:
            return dict(enumerate(listed))
        files = [path for folder in all_splits(root) for path in _label_files(folder)]
        top = max((category for path in files for _, category, _ in _polygons(path)), default=0)
        warnings.warn(f"{root} has no data.yaml, so its classes are named by number", stacklevel=1)
        return {category: f"class {category}" for category in range(top + 1)}

    def _layout(self, root: Path) -> Layout:
        config = DataYaml.in_folder(root)
        images = config.images(self.split) if self.split and config else _pictures(root)
        self._name_of = self._categories(root)
        self._names = with_background(self._name_of.values())
        folders = {each: beside(each, root, "labels") for each in {path.parent for path in images}}
        texts = {(f, p.stem): p for f, other in folders.items() for p in files_in(other, ".txt")}
        labels = {
            p: texts.get((p.parent, stem_of(p)), folders[p.parent] / f"{stem_of(p)}.txt")
            for p in images
        }
        if images and not any(path.exists() for path in labels.values()):
            raise Missing(folders[images[0].parent], "it holds no .txt label of any picture")
        return Layout(images, Listed(root, labels))

    def _canvas(self, image: Path, size: tuple[int, ...]) -> Canvas:
        path = self._labels.find(image)
        canvas = Canvas(size)
        if not path.exists():
            return canvas
        for line, category, corners in _polygons(path):
            if category not in self._name_of:
                raise FileError(path, f"line {line} has the class {category}, which has no name")
            canvas.begin()
            canvas.draw("polygon", corners * size[::-1], self._number(self._name_of[category]))
        return canvas


def table_beside_masks(root: Path) -> ClassTable | None:
    """Without ``masks_dir``, the names are those of polygons, and leave the background out."""
    config = DataYaml.of_set(root, "masks_dir")
    if config is None or "masks_dir" not in config.keys:
        return None
    names = config.names
    if len(names) == 1:
        names = dict(enumerate([BACKGROUND, *names.values()]))
    return ClassTable(names, () if 255 in names else (255,))


class YOLOMasks(WithSplits):
    """``images/`` with the label images that ``data.yaml`` names as its ``masks_dir``.

    See ``SegmentationDataset``. Their values are the numbers of its ``names``; 255 does not count.

    Args:
        root: the folder.
        split: ``"train"``, ``"val"`` or ``"test"``, where a file lists the splits.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return bool(cls.splits(root))

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        config = DataYaml.in_folder(root, "masks_dir")
        return config.splits if config and "masks_dir" in config.keys else []

    def _layout(self, root: Path) -> Layout:
        config = DataYaml.in_folder(root, "masks_dir")
        name = config.keys.get("masks_dir") if config else None
        if config is None or not isinstance(name, str) or Path(name).name in ("", ".."):
            raise FileError(root, "its data.yaml must name a folder as masks_dir")
        images = config.images(self.split or "train")
        pairs: dict[Path, Path] = {}
        for folder in dict.fromkeys(path.parent for path in images):
            masks = beside(folder, root, Path(name).name)
            if masks != folder and masks.is_dir():
                own = [path for path in images if path.parent == folder]
                pairs |= mirrored(own, folder, list_images(masks), masks)
        if not pairs:
            raise Missing(root / name, "it holds no label of any picture")
        return Layout(images, Listed(root / name, pairs))

    def _class_table(self) -> ClassTable | None:
        return table_beside_masks(Path(self.root))
