"""Recognise a dataset from its layout."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from .._checks import check_choice
from .._io.files import FileError, PathLike
from .._io.names import BRUSH_NAME, PER_CLASS_ADVICE, list_images, refuse_unread
from ._datasets import ReadingOptions, SegmentationDataset
from ._layouts.base import Annotated
from ._layouts.cityscapes import Cityscapes
from ._layouts.coco import COCO
from ._layouts.folders import IMAGES, SPLITS, all_splits, child, split_folders, split_named
from ._layouts.fundus import CHASE_DB1, DRIVE, HRF, STARE
from ._layouts.labelme import LabelMe
from ._layouts.nnunet import NnUNet
from ._layouts.plain import PerClass, PlainFolder
from ._layouts.voc import VOC
from ._layouts.yolo import YOLO, YOLOMasks

# The first that recognises a folder opens it.
LAYOUTS: dict[str, Any] = {
    "drive": DRIVE,
    "hrf": HRF,
    "stare": STARE,
    "chase_db1": CHASE_DB1,
    "voc": VOC,
    "nnunet": NnUNet,
    "cityscapes": Cityscapes,
    "yolo_masks": YOLOMasks,
    "plain": PlainFolder,
    "coco": COCO,
    "labelme": LabelMe,
    "yolo": YOLO,
    "per_class": PerClass,
}


def _lister(root: Path, layout: str | None) -> str | None:
    """The layout whose own files list the splits of a root. Label images outrank a stray list."""
    if layout is not None:
        check_choice(layout, "layout", tuple(LAYOUTS))
        return layout if LAYOUTS[layout].splits(root) else None
    folders = split_folders(root).values() or [root]
    names_its_images = VOC.recognises(root) or YOLOMasks.recognises(root)
    if not names_its_images and any(PlainFolder.recognises(folder) for folder in folders):
        return None
    return next((name for name, kind in LAYOUTS.items() if kind.splits(root)), None)


def find_splits(root: PathLike, layout: str | None = None) -> dict[str, Path]:
    """Where ``"train"``, ``"val"`` and ``"test"`` are in a root; empty if it is one set.

    Each is the split's folder, or the root if a file lists the split. Give it to ``open_dataset``
    with its name.

    Args:
        root: the folder.
        layout: a key of ``LAYOUTS``. By default it is recognised.

    Returns:
        A dict from each split's name to its path.

    Examples:
        >>> list(data.find_splits("my_data"))
        ['train', 'val']
    """
    root = Path(root)
    lister = _lister(root, layout) if root.is_dir() else None
    return dict.fromkeys(LAYOUTS[lister].splits(root), root) if lister else split_folders(root)


def _recognised(root: Path) -> str:
    for name, kind in LAYOUTS.items():
        if kind.recognises(root):
            return name
    if any(BRUSH_NAME.match(path.name) for path in list_images(root)):
        raise FileError(root, PER_CLASS_ADVICE)
    if child(root, *IMAGES).is_dir():
        return "plain"  # It will say what is missing.
    refuse_unread(root)
    raise FileError(
        root,
        "no dataset here: expected images/ with labels/ or masks/, train/ and test/ holding those, "
        f"or another of these layouts: {', '.join(LAYOUTS)}",
    )


def _others(root: Path, split: str | None, layout: str | None) -> list[Any]:
    """The other splits of the set that a split belongs to."""
    if not find_splits(root, layout):
        places = {folder.name: folder for folder in all_splits(root) if not folder.samefile(root)}
    else:
        places = {name: root for name in find_splits(root, layout) if name != split}
    found = []
    for name, place in places.items():
        with contextlib.suppress(FileError), warnings.catch_warnings(action="ignore"):
            found.append(open_dataset(place, name, layout=layout))
    return found


def open_dataset(
    root: PathLike,
    split: str = "test",
    transforms: Callable[..., Any] | None = None,
    *,
    layout: str | None = None,
    **options: Unpack[ReadingOptions],
) -> SegmentationDataset:
    """Open a labelled set in any of ``LAYOUTS``, which the manual's page on files describes.

    Args:
        root: the folder.
        split: ``"train"``, ``"val"`` or ``"test"``, if the root holds splits. Any other set comes
            whole.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        layout: a key of ``LAYOUTS``. By default it is recognised.
        **options: as in ``SegmentationDataset``.

    Returns:
        A ``SegmentationDataset``.

    Raises:
        FileError: if the folder holds no known layout, or has no such split.

    Examples:
        >>> image, target = data.open_dataset("my_data", "train")[0]
        >>> target["label"].unique().tolist()
        [0, 1, 2, 255]
    """
    root = Path(root)
    if not root.is_dir():
        raise FileError(root, "no such folder")
    splits = find_splits(root, layout)
    name = split_named(split)
    folder = root
    if splits:
        check_choice(split, "split", tuple(word for words in SPLITS.values() for word in words))
        if name not in splits:
            others = " or ".join(s if place == root else str(place) for s, place in splits.items())
            raise FileError(root, f"it has no {name} split; name one that it has: {others}")
        folder = splits[name]
    if splits and folder != root and split_folders(folder):
        return open_dataset(folder, split, transforms, layout=layout, **options)
    lister = _lister(root, layout) if splits and folder == root else None
    chosen = lister or layout or _recognised(folder)
    own: dict[str, Any] = {"split": name} if lister else {}
    if chosen == "drive":
        folder = root
        own = {"split": "test" if name == "test" else "training"}
    dataset = LAYOUTS[chosen](folder, transforms=transforms, **own, **options)
    dataset.layout = chosen
    if not isinstance(dataset, Annotated):
        dataset.relatives = functools.partial(_others, root, name, layout)
    return dataset
