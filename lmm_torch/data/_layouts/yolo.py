"""YOLO's polygons, as Ultralytics, Roboflow and CVAT write them."""

import warnings
from pathlib import Path

import numpy as np

from ..._io.decoded import Array
from ..._io.files import FileError
from ..._io.names import Listed, Missing, list_images, stem_of
from ..._io.text import read_lines
from .annotated import Annotated
from .data_yaml import DataYaml, beside, pictures_folder
from .folders import Layout, all_splits, files_in, folders_below, images_below
from .names import listed_names, with_background
from .painting import Canvas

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


class YOLO(Annotated):
    """``images/x.jpg`` with its polygons in ``labels/x.txt``; see ``SegmentationDataset``.

    An empty or a missing file is a picture with no object. ``data.yaml`` gives names and splits.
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
