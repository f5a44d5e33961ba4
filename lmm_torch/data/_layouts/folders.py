"""Where people keep images, labels and masks, and the paths that their files hold."""

import filecmp
import itertools
import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

from ..._io.files import FileError
from ..._io.names import ROLE, PairedFiles, key_of, list_images, some_of
from .._labels import read_mask

IMAGES = ("images", "imgs", "img", "img_dir", "original")
LABELS = ("labels", "annotations", "ann_dir", "ground truth", "ground_truth", "groundtruth")
MASKS = ("masks", "mask")
SPLITS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_LOSSY = (".jpg", ".jpeg")
_DEEPEST = 3


class Layout(NamedTuple):
    images: list[Path]
    labels: PairedFiles
    masks: PairedFiles | None = None


def child(root: Path, *names: str) -> Path:
    """The first of these sub-folders that exists, in any case; else where the first would be."""
    present = {path.name.casefold(): path for path in root.iterdir()} if root.is_dir() else {}
    return next((present[name] for name in names if name in present), root / names[0])


def subfolders(root: Path) -> list[Path]:
    below = sorted(root.iterdir()) if root.is_dir() else []
    return [path for path in below if path.is_dir() and not path.name.startswith((".", "__MACOSX"))]


def folders_below(root: Path) -> list[Path]:
    """A folder and all within it. A link that leads back is followed once."""
    found = {os.path.realpath(root): root} if root.is_dir() else {}
    waiting = list(found.values())
    while waiting:
        for folder in subfolders(waiting.pop()):
            if found.setdefault(os.path.realpath(folder), folder) is folder:
                waiting.append(folder)
    return sorted(found.values())


def images_below(root: Path) -> list[Path]:
    return [path for folder in folders_below(root) for path in list_images(folder)]


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    found = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in found if path.suffix.lower() in suffixes and path.name[0] != "."]


def split_named(name: str) -> str | None:
    """The split that a name such as ``valid`` or ``instances_train2017`` stands for."""
    words = set(re.findall("[a-z]+", name.casefold()))
    return next((split for split, names in SPLITS.items() if words & set(names)), None)


def is_split(folder: Path) -> bool:
    return folder.name.isalpha() and split_named(folder.name) is not None


def optional_masks(folder: Path) -> PairedFiles | None:
    return PairedFiles(folder, "mask") if folder.is_dir() else None


def matching(root: Path, pattern: str) -> list[Path]:
    """Images with such a stem, in the folder or one level down."""
    if not root.is_dir():
        return []
    files = [path for folder in (root, *subfolders(root)) for path in list_images(folder)]
    return [path for path in files if re.fullmatch(pattern, key_of(path))]


def _labels_outside(folder: Path) -> Path | None:
    """``trainannot/`` for ``train/``, or ``labels/train/`` for ``images/train/``."""
    folder = Path(os.path.abspath(folder))
    name = folder.name.casefold()
    places = [child(folder.parent, *(name + end for end in ("annot", "_labels", "_masks")))]
    if folder.parent.name.casefold() in IMAGES:
        places.append(child(child(folder.parent.parent, *LABELS, *MASKS), name))
    return next((place for place in places if place.is_dir()), None)


def _side_by_side(folder: Path, depth: int = 0) -> tuple[list[Path], list[Path]]:
    """``x.jpg`` beside ``x.png`` or ``x_mask.png``, here or else further down."""
    files = list_images(folder)
    images = [path for path in files if path.suffix.lower() in _LOSSY]
    labels = [path for path in files if path.suffix.lower() == ".png"]
    if set(map(key_of, images)) & set(map(key_of, labels)):
        return images, labels
    labels = [path for path in files if ROLE.search(key_of(path))]
    images = [path for path in files if not ROLE.search(key_of(path))]
    if set(map(key_of, images)) & {ROLE.sub("", key_of(path)) for path in labels}:
        return images, labels
    images = []
    labels = []
    if depth < _DEEPEST:
        for path in subfolders(folder):
            more_images, more_labels = _side_by_side(path, depth + 1)
            images += more_images
            labels += more_labels
    return images, labels


def named_layout(images: Path, labels: Path) -> Layout:
    if images.resolve() != labels.resolve():
        return Layout(list_images(images), PairedFiles(labels, "label"))
    pictures, drawn = _side_by_side(images)
    return Layout(pictures, PairedFiles(labels, "label", drawn))


def fields_of_view(masks: Path, labels: PairedFiles) -> PairedFiles:
    regions = PairedFiles(masks, "mask")
    pairs = list(zip(labels.files, regions.files, strict=False))
    if pairs and all(filecmp.cmp(*pair, shallow=False) or _look_alike(*pair) for pair in pairs):
        raise FileError(
            masks,
            f"it holds the same pictures as {labels.folder}. Beside labels, masks say which pixels "
            "count, so only the foreground would; remove one of the two equal folders",
        )
    return regions


def _look_alike(label: Path, mask: Path) -> bool:
    try:
        return torch.equal(read_mask(label), read_mask(mask))
    except FileError:
        return False


def plain_layout(root: Path) -> Layout | None:
    images, labels, masks = (child(root, *names) for names in (IMAGES, LABELS, MASKS))
    if images.is_dir() and labels.is_dir():
        layout = named_layout(images, labels)
        if masks.is_dir():
            return layout._replace(masks=fields_of_view(masks, layout.labels))
        return layout
    if images.is_dir() and masks.is_dir():
        return named_layout(images, masks)
    outside = _labels_outside(root)
    if outside:
        return named_layout(root, outside)
    beside = named_layout(root, root)
    return beside if beside.images else None


def split_folders(root: Path) -> dict[str, Path]:
    """The folders of ``"train"``, ``"val"`` and ``"test"`` in a root; empty if it is one set."""
    images = child(root, *IMAGES)
    if images.is_dir() and list_images(images):
        return {}
    folders = {s: child(images if images.is_dir() else root, *n) for s, n in SPLITS.items()}
    return {split: folder for split, folder in folders.items() if folder.is_dir()}


def all_splits(folder: Path) -> list[Path]:
    """If a folder is one split of a set, the folders of all its splits; else just itself."""
    folder = Path(os.path.abspath(folder))
    beside = list(split_folders(folder.parent).values())
    return beside if folder in beside else [folder]


_LONGEST_NAME = 255


def _is_a_path(written: str) -> bool:
    if not re.fullmatch("[^\\0\\ud800-\\udfff]{1,1023}", written):
        return False
    return all(len(part.encode()) <= _LONGEST_NAME for part in written.split("/"))


class Confined:
    """Follows the paths in a set's annotation files, and keeps them within its folder."""

    def __init__(self, root: Path) -> None:
        self.root = Path(os.path.abspath(root))
        self.real = os.path.realpath(root)
        self.strayed: list[str] = []
        self.linked: list[Path] = []

    def _within(self, folder: Path, written: str) -> Path | None:
        path = os.path.abspath(folder / written)
        if re.match("[A-Za-z]:", written) or not Path(path).is_relative_to(self.root):
            return None
        return Path(os.path.normpath(folder / written))

    def _by_its_end(self, source: Path, written: str, folders: list[Path]) -> Path | None:
        """Tools write paths as they were on another machine, whose ends are still right."""
        parts = [part for part in written.split("/") if part not in ("", ".", "..")]
        for start, folder in itertools.product(range(len(parts)), folders):
            path = folder.joinpath(*parts[start:])
            if not self._within(path, ".") or not os.path.exists(path):
                continue
            if start and path.name.casefold() == "images" and start == len(parts) - 1:
                continue  # It would hold the pictures of every split.
            is_usual = len(parts) > 1 and path.parts[-len(parts) :] == tuple(parts)
            if not is_usual:
                self.strayed.append(f"{written!r:.120} in {source}")
            return path
        return None

    def follow(self, source: Path, written: str, folders: list[Path]) -> Path:
        """``written`` in the first of ``folders`` that has it, or else where it would be."""
        if not isinstance(written, str):
            raise FileError(source, f"it has a {type(written).__name__} where a path should be")
        written = written.replace("\\", "/")
        if not _is_a_path(written):
            raise FileError(source, f"{written!r:.80} is not the name of a file")
        places = [self._within(folder, written) for folder in folders]
        inside = [path for path in places if path is not None]
        found = next((path for path in inside if os.path.exists(path)), None)
        if found is None:
            found = self._by_its_end(source, written, folders)
        if found is None and not inside:
            raise FileError(
                source,
                f"{written!r:.120} leads outside the set's folder {self.root}; copy the pictures "
                "into it, or open a folder that holds both",
            )
        if found and not Path(os.path.realpath(found)).is_relative_to(self.real):
            self.linked.append(found)
        return found or inside[0]

    def warn(self) -> None:
        if self.strayed:
            warnings.warn(
                f"{some_of(self.strayed)}: the path is outside the set's folder or not there, so "
                "the file of that name within it is used",
                stacklevel=1,
            )
        if self.linked:
            warnings.warn(
                f"{some_of(self.linked)}: a link leads outside the set's folder", stacklevel=1
            )
