"""PASCAL VOC's folders, as CVAT and labelme also write them."""

import re
from pathlib import Path

import numpy as np

from ..._io.classes import CLEAR, code_of, codes_as_text
from ..._io.decoded import Array
from ..._io.files import FileError
from ..._io.label_file import object_ids, open_label
from ..._io.names import Listed, mirrored, stem_of
from ..._io.text import read_lines
from .base import VOID, Annotated
from .folders import SPLITS, Confined, Layout, child, files_in, images_below, split_named
from .names import (
    BACKGROUND,
    IGNORE,
    class_name,
    is_background,
    names_file,
    read_names,
    with_background,
)

_MAP_LINE = re.compile(
    r"(.*?)\s*:\s*(?:(\d{1,3})\s*,\s*(\d{1,3})\s*,\s*(\d{1,3}))?\s*(?::[^:]*){0,2}"
)


def _code(*rgb: int) -> int:
    return code_of("#" + bytes(rgb).hex())


def _usual_colour(index: int) -> int:
    """VOC deals the bits of an index out to red, green and blue, from their highest down."""
    rgb = [0, 0, 0]
    for bit in range(9):
        if (index >> bit) & 1:
            rgb[bit % 3] |= 128 >> (bit // 3)
    return _code(*rgb)


def _label_map(path: Path) -> list[tuple[str, int | None]]:
    entries = []
    for line, text in read_lines(path):
        match = _MAP_LINE.fullmatch(text[:1000])
        rgb = [int(part) for part in match.groups()[1:] if part] if match else [256]
        if not match or not match[1].strip() or max(rgb, default=0) > 255:
            raise FileError(path, f"line {line} must be like name:255,0,0::")
        name = IGNORE if match[1].strip() == "ignored" else class_name(match[1])
        entries.append((name, _code(*rgb) if rgb else None))
    colours = [colour for _, colour in entries if colour is not None]
    if len(set(colours)) < len(colours):
        raise FileError(path, "two of its classes have one colour")
    return entries


def _lists(root: Path) -> dict[str | None, Path]:
    found = files_in(child(child(root, "imagesets"), "segmentation"), ".txt")
    lists: dict[str | None, Path] = {}
    for path in found:
        if path.stem == "default":
            lists[None] = path
        elif path.stem.isalpha() and split_named(path.stem):
            lists[split_named(path.stem)] = path
    return lists


def _listed(source: Path, images: list[Path], folder: Path, paths: Confined) -> list[Path]:
    """A line is a picture's path within the folder, with or without its suffix."""
    by_name = {}
    for path in images:
        within = path.relative_to(folder)
        by_name[within.as_posix()] = path
        by_name[(within.parent / stem_of(path)).as_posix()] = path
    listed = []
    for _, line in read_lines(source):
        name = line.strip('"').replace("\\", "/")
        found = by_name.get(name)
        if found is None and "/" not in name:
            found = by_name.get(Path(name).stem)
        listed.append(found or paths.follow(source, f"{name}.jpg", [folder]))
    paths.warn()
    return listed


class VOC(Annotated):
    """``JPEGImages/`` with ``SegmentationClass/``; see ``SegmentationDataset``.

    ``labelmap.txt`` or ``class_names.txt`` names the classes, and ``ImageSets/Segmentation/`` lists
    the splits. The index 255 does not count, and nor does a class called ``ignored``.

    Args:
        root: the folder.
        split: ``"train"``, ``"val"`` or ``"test"``, where a file lists the splits.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    has_void = True

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return child(root, "segmentationclass").is_dir()

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        return [split for split in SPLITS if split in _lists(root)] if cls.recognises(root) else []

    def _object_ids(self, image: Path, is_object: Array) -> Array:
        label = self._labels.find(image).relative_to(self._labels.folder)
        path = child(self.root, "segmentationobject") / label
        open_label(path, is_object.shape)  # It names a file that is missing or of another size.
        return object_ids(path, is_object)

    def _entries(self, root: Path, labels: list[Path]) -> list[tuple[str, int | None]]:
        """The name and perhaps the colour of each index."""
        path = child(root, "labelmap.txt")
        if path.is_file():
            return _label_map(path)
        listed = names_file(root)
        names = read_names(listed) if listed else []
        if any(map(is_background, names)):
            return [(name, None) for name in names]
        index_of = {_usual_colour(n): n for n in range(255)}
        top = 1
        for survey in (open_label(label).survey for label in labels):
            used = survey.palette or [index_of.get(code, code) for code in survey.used.tolist()]
            top = max([top, *(index for index in used if index < 255)])
        if listed and top < len(names):
            raise FileError(
                listed,
                "it names no background, and may start at 0 or at 1; put background on the line of "
                "the value 0",
            )
        names = names or [f"class {n}" for n in range(1, top + 1)]
        return [(name, None) for name in (BACKGROUND, *names)]

    def _layout(self, root: Path) -> Layout:
        folder = child(root, "jpegimages", "images")
        drawn = child(root, "segmentationclass")
        if not folder.is_dir():
            raise FileError(root, "it has no JPEGImages/; export the pictures with their labels")
        images = images_below(folder)
        labels = images_below(drawn)
        labels = [path for path in labels if path.suffix.lower() == ".png"] or labels
        source = _lists(root).get(self.split)
        listed = _listed(source, images, folder, Confined(root)) if source else images
        pairs = mirrored(list(dict.fromkeys([*images, *listed])), folder, labels, drawn)
        entries = self._entries(root, labels)
        self._names = with_background(name for name, _ in entries)
        self._by_index = {n: self._number(name) for n, (name, _) in enumerate(entries)}
        self._by_index.setdefault(255, VOID)
        self._has_colours = any(colour is not None for _, colour in entries)
        self._by_colour = {0: 0, CLEAR: 0, _usual_colour(255): VOID}
        for index, (name, colour) in enumerate(entries):
            if not self._has_colours:
                self._by_colour[_usual_colour(index)] = self._number(name)
            elif colour is not None:
                self._by_colour[colour] = self._number(name)
        return Layout(listed, Listed(drawn, pairs, labels))

    def _numbers(self, image: Path, size: tuple[int, ...]) -> Array:
        survey, codes, indices = open_label(self._labels.find(image), size)
        colours = survey.used.tolist()
        is_grey = max(colours) < 2**16 and min(colours) >= 0
        table = self._by_colour
        used = colours
        is_coloured = self._has_colours or (indices is None and not is_grey)
        if not (is_coloured and set(colours) <= set(table)):
            if indices is not None and survey.palette:
                table = self._by_index
                codes = indices
                used = sorted(survey.palette)
            elif is_grey:
                table = self._by_index
        unknown = [code for code in used if code not in table]
        if unknown:
            cause = f"it holds {codes_as_text(unknown[:5])}, which the set's list of classes lacks"
            raise FileError(survey.path, cause)
        return np.array([table[code] for code in used], np.int32)[np.searchsorted(used, codes)]
