"""Where people keep images, labels and masks."""

import filecmp
import os
import re
from pathlib import Path
from typing import NamedTuple

import torch

from ..._io.files import FileError, PathLike
from ..._io.names import list_images
from ..._io.pairing import Companions, key_of
from .._labels import read_mask

IMAGES = ("images", "imgs", "img")
_LABELS = ("labels", "annotations")
_MASKS = ("masks", "mask")
_SPLITS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_LOSSY = (".jpg", ".jpeg")
_DEEPEST = 3


class Layout(NamedTuple):
    images: list[Path]
    labels: Companions
    masks: Companions | None = None


def child(root: Path, *names: str) -> Path:
    """The first of these sub-folders that exists, in any case; else where the first would be."""
    present = {path.name.casefold(): path for path in root.iterdir()} if root.is_dir() else {}
    return next((present[name] for name in names if name in present), root / names[0])


def optional_masks(folder: Path) -> Companions | None:
    return Companions(folder, "mask") if folder.is_dir() else None


def matching(root: Path, pattern: str) -> list[Path]:
    """Images with such a stem, in the folder or one level down."""
    if not root.is_dir():
        return []
    below = [path for path in sorted(root.iterdir()) if path.is_dir() and path.name[0] != "."]
    files = [path for folder in (root, *below) for path in list_images(folder)]
    return [path for path in files if re.fullmatch(pattern, key_of(path))]


def _labels_outside(folder: Path) -> Path | None:
    """``trainannot/`` for ``train/``, or ``labels/train/`` for ``images/train/``."""
    folder = Path(os.path.abspath(folder))
    name = folder.name.casefold()
    places = [child(folder.parent, *(name + end for end in ("annot", "_labels", "_masks")))]
    if folder.parent.name.casefold() in IMAGES:
        places.append(child(child(folder.parent.parent, *_LABELS, *_MASKS), name))
    return next((place for place in places if place.is_dir()), None)


def _side_by_side(folder: Path, depth: int = 0) -> tuple[list[Path], list[Path]]:
    """The images and labels of ``x.jpg`` beside ``x.png``, here or else further down."""
    files = list_images(folder)
    images = [path for path in files if path.suffix.lower() in _LOSSY]
    labels = [path for path in files if path.suffix.lower() == ".png"]
    if set(map(key_of, images)) & set(map(key_of, labels)):
        return images, labels
    images, labels = [], []
    for path in sorted(folder.iterdir()) if depth < _DEEPEST else ():
        if path.is_dir() and path.name[0] != ".":
            more = _side_by_side(path, depth + 1)
            images, labels = images + more[0], labels + more[1]
    return images, labels


def named_layout(images: Path, labels: Path) -> Layout:
    if images.resolve() != labels.resolve():
        return Layout(list_images(images), Companions(labels, "label"))
    pictures, drawn = _side_by_side(images)
    return Layout(pictures, Companions(labels, "label", drawn))


def fields_of_view(masks: Path, labels: Companions) -> Companions:
    fovs = Companions(masks, "mask")
    pairs = list(zip(labels.files, fovs.files, strict=False))
    if pairs and all(filecmp.cmp(*pair, shallow=False) or _look_alike(*pair) for pair in pairs):
        raise FileError(
            masks,
            f"it holds the same pictures as {labels.folder}. Beside labels, masks say which pixels "
            "count, so only the foreground would; remove one of the two equal folders",
        )
    return fovs


def _look_alike(label: Path, mask: Path) -> bool:
    try:
        return torch.equal(read_mask(label), read_mask(mask))
    except FileError:
        return False


def plain_layout(root: Path) -> Layout | None:
    images, labels, masks = (child(root, *names) for names in (IMAGES, _LABELS, _MASKS))
    if images.is_dir() and labels.is_dir():
        layout = named_layout(images, labels)
        return layout._replace(
            masks=fields_of_view(masks, layout.labels) if masks.is_dir() else None
        )
    if images.is_dir() and masks.is_dir():
        return named_layout(images, masks)
    if outside := _labels_outside(root):
        return named_layout(root, outside)
    beside = named_layout(root, root)
    return beside if beside.images else None


def find_splits(root: PathLike) -> dict[str, Path]:
    """The folders of ``"train"``, ``"val"`` and ``"test"`` in a root; empty if it is one set.

    Each can be given to ``open_dataset``.

    Examples:
        >>> list(data.find_splits("my_data"))
        ['train', 'val']
    """
    root = Path(root)
    images = child(root, *IMAGES)
    if images.is_dir() and list_images(images):
        return {}
    folders = {s: child(images if images.is_dir() else root, *n) for s, n in _SPLITS.items()}
    return {split: folder for split, folder in folders.items() if folder.is_dir()}
