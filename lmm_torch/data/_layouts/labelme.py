"""labelme's JSON, one file for each picture."""

import base64
import contextlib
import functools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._io.decoded import Array
from ..._io.files import FileError
from ..._io.names import Listed, list_images, stem_of
from ..._io.pillow import decode_common
from ..._io.text import MEGABYTE, read_json
from .base import MALFORMED, Canvas, Drawn, check_size, malformed, mentions
from .folders import IMAGES, LABELS, Confined, Layout, all_splits, child, files_in
from .names import IGNORE, class_name, is_background, listed_names, names_file, with_background

# In pixels, as labelme's own converter draws them.
_LINE_WIDTH = 10
_POINT_RADIUS = 5


def _pictures(root: Path) -> list[Path]:
    folder = child(root, *IMAGES)
    return list_images(folder if folder.is_dir() else root)


def _files(root: Path) -> list[Path]:
    stems = set(map(stem_of, _pictures(root)))
    folders = dict.fromkeys((root, child(root, *LABELS), child(root, *IMAGES)))
    found = [path for folder in folders for path in files_in(folder, ".json")]
    return [path for path in found if path.stem in stems or mentions(path, "shapes")]


def _read(path: Path) -> dict[str, Any]:
    return read_json(path, 128 * MEGABYTE)


class _Summary(NamedTuple):
    written: Any = None  # Its picture's path.
    names: frozenset[str] = frozenset()
    holds_its_picture: bool = False


@functools.lru_cache(maxsize=2**17)
def _summary(path: Path, _version: object) -> _Summary:
    try:
        content = _read(path)
        names = frozenset(class_name(shape["label"]) for shape in content["shapes"])
        return _Summary(content.get("imagePath"), names, bool(content.get("imageData")))
    except MALFORMED as error:
        raise malformed(path, error) from error


def _summaries(root: Path) -> dict[Path, _Summary]:
    """A broken file has an empty one, and raises when it is read."""
    found = {}
    for path in _files(root):
        found[path] = _Summary()
        with contextlib.suppress(FileError, OSError):
            found[path] = _summary(path.absolute(), (path.stat().st_mtime_ns, path.stat().st_size))
    return found


def _picture_of(
    source: Path, summary: _Summary, beside: Path | None, root: Path, paths: Confined
) -> Path:
    """The file itself, if it holds the only copy."""
    written = summary.written
    # labelme does not follow when a pair of files is renamed.
    if beside and (written is None or not {"/", "\\"} & set(str(written))):
        return beside
    if written is None and not summary.holds_its_picture:
        _summary(source, None)
        raise FileError(source, "it names no picture, and none lies beside it")
    folders = [source.parent, child(root, *IMAGES), root]
    if not summary.holds_its_picture:
        return paths.follow(source, written, folders)
    with contextlib.suppress(FileError):
        image = paths.follow(source, written, folders)
        if image.is_file():
            return image
    return beside or source


def _paint_mask(canvas: Canvas, encoded: str, corner: Array, number: int) -> None:
    try:
        mask = decode_common(base64.b64decode(encoded)).pixels[..., 0] > 0
    except Exception as error:  # Decoders raise all kinds of errors on damaged data.
        raise ValueError("a shape's mask is damaged") from error
    left, top = corner.astype(int)
    height, width = canvas.label.shape
    shown = mask[max(-top, 0) : max(height - top, 0), max(-left, 0) : max(width - left, 0)]
    canvas.paint(shown, number, max(top, 0), max(left, 0))


def _paint(canvas: Canvas, shape: dict[str, Any], number: int) -> None:
    kind = shape.get("shape_type") or "polygon"
    points = canvas.points(shape["points"], {"polygon": 3, "point": 1, "points": 1}.get(kind, 2))
    if kind in ("polygon", "oriented_rectangle", "rotation"):
        canvas.draw("polygon", points, number)
    elif kind == "rectangle":
        canvas.draw("rectangle", np.stack([points.min(0), points.max(0)]), number)
    elif kind == "circle":
        radius = np.hypot(*(points[1] - points[0]))
        canvas.draw("ellipse", np.stack([points[0] - radius, points[0] + radius]), number)
    elif kind in ("point", "points"):
        for centre in points:
            corners = np.stack([centre - _POINT_RADIUS, centre + _POINT_RADIUS])
            canvas.draw("ellipse", corners, number)
    elif kind in ("line", "linestrip"):
        canvas.draw("line", points, number, _LINE_WIDTH)
    elif kind == "mask":
        _paint_mask(canvas, shape["mask"], points.min(0), number)
    else:
        raise ValueError(f"the shape type {kind!r} is unknown")


class LabelMe(Drawn):
    """``x.json`` beside ``x.jpg``, or in ``annotations/``; see ``SegmentationDataset``.

    ``labels.txt`` gives the classes' order, which is otherwise alphabetical. What is labelled
    ``__ignore__`` does not count.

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

    def _layout(self, root: Path) -> Layout:
        images = _pictures(root)
        paths = Confined(root)
        labels = dict[Path, Path]()
        by_stem = {stem_of(path): path for path in images}
        for source, summary in _summaries(root).items():
            image = _picture_of(source, summary, by_stem.get(source.stem), root, paths)
            if labels.setdefault(image, source) != source:
                raise FileError(image, f"it has several labels: {labels[image]} and {source}")
        paths.warn()
        found: set[str] = set()
        for folder in all_splits(root):
            for summary in _summaries(folder).values():
                found |= summary.names
        listed = listed_names(root)
        self._names = with_background([*listed, *sorted(found)])
        self.has_void = IGNORE in found
        unlisted = sorted(name for name in found - {*listed, IGNORE} if not is_background(name))
        if listed and unlisted:
            warnings.warn(
                f"{names_file(root)} lacks {unlisted!s:.200}, which become its last classes",
                stacklevel=1,
            )
        if len(self._names) < 2:
            # A broken file is the likely cause, and raises here.
            for source in labels.values():
                _summary(source, None)
        return Layout(sorted({*images, *labels}), Listed(root, labels))

    def _canvas(self, image: Path, size: tuple[int, ...]) -> Canvas:
        path = self._labels.find(image)
        canvas = Canvas(size)
        content = _read(path)
        check_size(path, (content.get("imageHeight"), content.get("imageWidth")), size)
        for shape in content["shapes"]:
            group = shape.get("group_id")
            canvas.begin(None if group is None else (shape["label"], group))
            _paint(canvas, shape, self._number(class_name(shape["label"])))
        return canvas
