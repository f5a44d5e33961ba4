"""Label files of either kind, pictures or volumes, with their place in space."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .class_finding import Asked, Ignored, classes_in
from .classes import COLOUR, Array, Classes, LabelFile, Survey
from .files import FileError
from .grids import Grid
from .label_file import census, object_ids, open_label
from .pixel_size import declared_pixel_size
from .volumes import is_volume, read_volume


class LabelMap(NamedTuple):
    file: LabelFile
    grid: Grid

    @property
    def path(self) -> Path:
        return Path(self.file.survey.path)

    def numbers(self, classes: Classes) -> Array:
        """Class numbers, in a type that torch computes with."""
        found = classes.numbers_in(self.file)
        return found.astype(np.uint8 if classes.ignore_index == 255 else np.int32)

    def ids(self, is_object: Array) -> Array:
        """The file's own number of each object."""
        if self.grid.axes == "yx":
            return object_ids(self.path, is_object)
        return self.file.codes.astype(np.int32) * is_object


def _whole_numbers(values: Array, path: Path) -> Array:
    is_whole = values.dtype.kind in "bui"
    if values.dtype.kind == "f":
        is_whole = np.array_equal(values, np.rint(values).clip(-COLOUR, COLOUR))
    if not is_whole:
        raise FileError(path, "it holds numbers that are not whole, so it is no label or mask")
    low, high = int(values.min()), int(values.max())
    if max(-low, high) >= COLOUR:
        raise FileError(path, "its values are too large to be class numbers")
    is_short = low >= 0 and high < 2**16
    return np.ascontiguousarray(values, np.min_scalar_type(high) if is_short else np.int32)


def open_map(path: Path) -> LabelMap:
    if not is_volume(path):
        file = open_label(path)
        return LabelMap(file, Grid(file.codes.shape, "yx", declared_pixel_size(path)))
    values, grid = read_volume(path)
    codes = _whole_numbers(values, path)
    file = LabelFile(Survey(path, *census(codes), "exact", None), codes, None)
    return LabelMap(file, grid)


def classes_of_maps(paths: list[Path], classes: Asked, ignore: Ignored, invert: bool) -> Classes:
    """As ``find_classes``."""
    return classes_in(paths, lambda path: open_map(path).file, classes, ignore, invert)
