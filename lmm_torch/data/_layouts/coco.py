"""COCO's JSON, as CVAT, Roboflow and Label Studio write it."""

import contextlib
import functools
import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pycocotools import mask as run_lengths

from ..._io.decoded import Array
from ..._io.files import FileError
from ..._io.names import Listed
from ..._io.text import MEGABYTE, read_json
from .base import MALFORMED, VOID, Canvas, Drawn, check_size, malformed, mentions
from .folders import (
    SPLITS,
    Confined,
    Layout,
    all_splits,
    child,
    files_in,
    is_split,
    split_named,
    subfolders,
)
from .names import class_name, with_background

_USUAL_NAMES = ("_annotations.coco", "annotations", "instances_")
_OTHER_TASKS = ("captions_", "person_keypoints_", "image_info_", "panoptic_", "stuff_", "labels_")


class _Box(NamedTuple):
    """Where an object with no outline lies; by default anywhere."""

    left: float = 0
    top: float = 0
    width: float = 2**30
    height: float = 2**30

    @property
    def pixels(self) -> tuple[slice, slice]:
        rows, columns = (
            slice(max(math.floor(start), 0), max(math.ceil(start + length), 0))
            for start, length in ((self.top, self.height), (self.left, self.width))
        )
        return rows, columns


class _Index(NamedTuple):
    names: dict[Any, str]
    # A picture's entry, and the category and the segmentation of each of its objects.
    pictures: list[tuple[dict[str, Any], list[tuple[Any, Any]]]]


def _files(root: Path) -> list[Path]:
    found = files_in(root, ".json") + files_in(child(root, "annotations"), ".json")
    return [
        path
        for path in found
        if not path.name.startswith(_OTHER_TASKS)
        and (path.name.startswith(_USUAL_NAMES) or mentions(path, "categories", "category_id"))
    ]


def _compact(entry: dict[str, Any]) -> dict[str, Any]:
    """Polygons become arrays as they are parsed, in a quarter of the memory."""
    polygons = entry.get("segmentation")
    if isinstance(polygons, list):
        if polygons and not isinstance(polygons[0], list):
            polygons = [polygons]
        entry["segmentation"] = [np.array(polygon, np.float64) for polygon in polygons]
    return entry


@functools.lru_cache(maxsize=3)
def _parsed(path: Path, _version: object) -> _Index:
    try:
        content = read_json(path, 1024 * MEGABYTE, object_hook=_compact)
        objects = defaultdict(list)
        names = {entry["id"]: class_name(entry["name"]) for entry in content["categories"]}
        for entry in content["annotations"]:
            if "segments_info" in entry:
                raise ValueError("its key segments_info, of panoptic labels, is not supported")
            if entry["category_id"] not in names:
                raise ValueError(f"the category {entry['category_id']!r} is not in its list")
            shape = entry.get("segmentation")
            if not _is_outlined(shape):
                shape = _Box(*map(float, entry.get("bbox") or ()))
            objects[entry["image_id"]].append((entry["category_id"], shape))
        used = {category for each in objects.values() for category, _ in each}
        # Roboflow puts the project's name first, as the parent of all real categories.
        first, *rest = content["categories"]
        is_parent = {each.get("supercategory") for each in rest} == {first["name"]}
        if is_parent and first.get("supercategory") == "none" and first["id"] not in used:
            del names[first["id"]]
        pictures = [(entry, objects.pop(entry["id"], [])) for entry in content["images"]]
        if len({entry["id"] for entry, _ in pictures}) < len(pictures):
            raise ValueError("two images have one id")
        if objects:
            raise ValueError(f"the image {next(iter(objects))!r} is annotated, but not in its list")
        return _Index(
            names, [(entry | {"file_name": entry["file_name"]}, of) for entry, of in pictures]
        )
    except MALFORMED as error:
        raise malformed(path, error) from error


def _index(path: Path) -> _Index:
    status = path.stat()
    return _parsed(path.absolute(), (status.st_mtime_ns, status.st_size))


def _runs_in(text: str) -> list[int]:
    """Each letter holds five bits, and says whether more follow. Later runs are differences."""
    runs: list[int] = []
    run = 0
    bits = 0
    for letter in text:
        code = ord(letter) - ord("0")
        if not 0 <= code < 64 or bits > 35:
            raise ValueError("a mask's run lengths are damaged")
        run += (code % 32) << bits
        bits += 5
        if code >= 32:
            continue
        if code >= 16:
            run -= 1 << bits
        runs.append(run + runs[-2] if len(runs) > 2 else run)
        run = 0
        bits = 0
    return runs


def _is_outlined(segmentation: Any) -> bool:
    if isinstance(segmentation, list):
        return any(polygon.size >= 6 for polygon in segmentation)
    return bool(segmentation)


def _has_boxes(source: Path, index: _Index) -> bool:
    are_boxes = [isinstance(shape, _Box) for _, objects in index.pictures for _, shape in objects]
    if are_boxes and all(are_boxes):
        raise FileError(source, "its objects have no outlines; export polygons or masks, not boxes")
    if any(are_boxes):
        warnings.warn(
            f"{source}: {sum(are_boxes)} of its {len(are_boxes)} objects have no outline, so the "
            "background in their boxes is ignored",
            stacklevel=1,
        )
    return any(are_boxes)


def _mask(segmentation: Any, canvas: Canvas) -> Array:
    """pycocotools trusts its input, so all is checked first."""
    height, width = canvas.label.shape
    if isinstance(segmentation, list):
        polygons = [canvas.points(p, 0).ravel().tolist() for p in segmentation if p.size >= 6]
        return run_lengths.decode(
            run_lengths.merge(run_lengths.frPyObjects(polygons, height, width))
        )
    counts = segmentation["counts"]
    size = [height, width]
    if list(segmentation["size"]) != size:
        raise ValueError(
            f"a run-length mask is {segmentation['size']!s:.40}, in a picture of {size}"
        )
    runs = counts if isinstance(counts, list) else _runs_in(counts)
    if min(runs) < 0 or sum(runs) != height * width:
        raise ValueError("a mask's run lengths do not add up to its picture")
    return run_lengths.decode(
        run_lengths.frPyObjects({"size": size, "counts": runs}, height, width)
    )


class COCO(Drawn):
    """Polygons and run-length masks in COCO's JSON; see ``SegmentationDataset``.

    The file lies beside its pictures, or in ``annotations/`` with its split in its name.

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
        return bool(_files(root))

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        if is_split(root) and len(_files(root)) == 1:
            return []
        listed = {split_named(path.stem) for path in _files(root)}
        return [split for split in SPLITS if split in listed]

    def _all_names(self, root: Path, own: _Index) -> list[str]:
        """In the order of ``train``, and then of the other splits."""
        files = [path for folder in all_splits(root) for path in _files(folder)]
        names: list[str] = []
        for path in sorted(files, key=lambda p: [*SPLITS, None].index(split_named(p.stem))):
            with contextlib.suppress(FileError):
                names += _index(path).names.values()
        return with_background([*names, *own.names.values()])

    def _layout(self, root: Path) -> Layout:
        files = [p for p in _files(root) if self.split in (None, split_named(p.stem))]
        if len(files) != 1:
            found = " and ".join(path.name for path in files) or "none"
            raise FileError(root, f"it must hold one COCO file for a split, but has {found}")
        source = files[0]
        images = child(root, "images")
        paths = Confined(root)
        self._index = _index(source)
        self.has_void = _has_boxes(source, self._index)
        self._names = self._all_names(root, self._index)
        below = [*subfolders(images), *subfolders(root)]
        folders = [f for f in below if self.split and split_named(f.name) == self.split]
        folders += [
            root,
            images,
            child(root, "data"),
            child(images, "default"),
            child(root, "jpegimages"),
        ]
        folders = [folder for folder in folders if folder.is_dir()]
        self._pictures: dict[Path, Any] = {}
        for entry, objects in self._index.pictures:
            path = paths.follow(source, entry["file_name"], folders)
            if self._pictures.setdefault(path, (entry, objects))[0] is not entry:
                raise FileError(source, f"it lists {path.name} twice")
        paths.warn()
        return Layout(list(self._pictures), Listed(root, dict.fromkeys(self._pictures, source)))

    def _canvas(self, image: Path, size: tuple[int, ...]) -> Canvas:
        entry, objects = self._pictures[image]
        canvas = Canvas(size)
        check_size(self._labels.find(image), (entry.get("height"), entry.get("width")), size)
        for category, segmentation in objects:
            if isinstance(segmentation, _Box):
                continue
            canvas.begin()
            with warnings.catch_warnings():
                # Those of pycocotools, under NumPy 2.
                warnings.simplefilter("ignore", DeprecationWarning)
                canvas.paint(_mask(segmentation, canvas), self._number(self._index.names[category]))
        for _, box in objects:
            if isinstance(box, _Box):
                within = canvas.label[box.pixels]
                within[within == 0] = VOID
        return canvas
