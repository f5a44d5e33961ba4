"""Recognise a dataset from its layout."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from .._checks.arguments import check_choice
from .._io.files import FileError, PathLike
from ._datasets import PlainFolder, ReadingOptions, SegmentationDataset
from ._fundus_sets import CHASE_DB1, DRIVE, HRF, STARE
from ._layouts import IMAGES, child, find_splits, matching, plain_layout


def open_dataset(
    root: PathLike,
    split: str = "test",
    transforms: Callable[..., Any] | None = None,
    **options: Unpack[ReadingOptions],
) -> SegmentationDataset:
    """Open DRIVE, STARE, CHASE_DB1, HRF, or any layout of ``PlainFolder``.

    If ``root`` holds splits, ``split`` picks ``"train"`` (or ``"training"``), ``"val"`` or
    ``"test"``; any other set comes whole. The rest is as in ``SegmentationDataset``.

    Examples:
        >>> image, target = data.open_dataset("my_data", "train")[0]
        >>> target["label"].unique().tolist()
        [0, 1, 2, 255]
    """
    root = Path(root)
    if not root.is_dir():
        raise FileError(root, "no such folder")

    def has(*names: str) -> bool:
        return child(root, *names).is_dir()

    if splits := find_splits(root):
        check_choice(split, "split", ("train", "training", "val", "test"))
        name = "train" if split == "training" else split
        if name not in splits:
            others = " or ".join(map(str, splits.values()))
            raise FileError(root, f"it has no {name} split; name one of its folders: {others}")
        folder = splits[name]
        unlabelled = child(folder, "images").is_dir() and not plain_layout(folder)
        if folder.name.casefold() in ("test", "training") and (unlabelled or _is_drive(folder)):
            return DRIVE(root, folder.name.casefold(), transforms, **options)
        return open_dataset(folder, split, transforms, **options)
    if has("images") and has("labels") and not matching(root, r".*(\.ah|_1stho)"):
        return PlainFolder(root, transforms, **options)
    if has("manual1"):
        return HRF(root, transforms, **options)
    if _is_drive(root):
        return DRIVE(root, "test" if split == "test" else "training", transforms, **options)
    for kind in (STARE, CHASE_DB1):
        if matching(root, kind.IMAGE_NAME):
            return kind(root, transforms, **options)
    if has(*IMAGES) or plain_layout(root):
        return PlainFolder(root, transforms, **options)
    raise FileError(
        root,
        "no dataset here: expected images/ with labels/ or masks/, train/ and test/ holding those, "
        "train/ beside trainannot/, x.jpg beside x.png, or DRIVE, STARE, CHASE_DB1 or HRF",
    )


def _is_drive(folder: Path) -> bool:
    """Its ``mask/`` holds fields of view, and must never be taken for the labels."""
    if child(folder, "labels").is_dir():
        return False
    return child(folder, "1st_manual").is_dir() or bool(matching(folder, r"\d\d_(test|training)"))
