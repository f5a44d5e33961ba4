"""Recognise a dataset from its layout."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from .._checks.arguments import check_choice
from .._io.files import FileError, PathLike
from ._datasets import ReadingOptions, SegmentationDataset
from ._layouts.folders import find_splits
from ._layouts.fundus import CHASE_DB1, DRIVE, HRF, STARE
from ._layouts.plain import PlainFolder

# The first that recognises a folder opens it.
LAYOUTS: dict[str, type[SegmentationDataset]] = {
    "drive": DRIVE,
    "hrf": HRF,
    "stare": STARE,
    "chase_db1": CHASE_DB1,
    "plain": PlainFolder,
}


def open_dataset(
    root: PathLike,
    split: str = "test",
    transforms: Callable[..., Any] | None = None,
    *,
    layout: str | None = None,
    **options: Unpack[ReadingOptions],
) -> SegmentationDataset:
    """Open DRIVE, STARE, CHASE_DB1, HRF, or any layout of ``PlainFolder``.

    If ``root`` holds splits, ``split`` picks ``"train"`` (or ``"training"``), ``"val"`` or
    ``"test"``; any other set comes whole. ``layout`` names a key of ``LAYOUTS``, in place of the
    one that is recognised. The rest is as in ``SegmentationDataset``.

    Examples:
        >>> image, target = data.open_dataset("my_data", "train")[0]
        >>> target["label"].unique().tolist()
        [0, 1, 2, 255]
    """
    root = Path(root)
    if not root.is_dir():
        raise FileError(root, "no such folder")

    if layout is not None:
        check_choice(layout, "layout", tuple(LAYOUTS))
    name = "train" if split == "training" else split
    if splits := find_splits(root):
        check_choice(split, "split", ("train", "training", "val", "test"))
        if name not in splits:
            others = " or ".join(map(str, splits.values()))
            raise FileError(root, f"it has no {name} split; name one of its folders: {others}")
        return open_dataset(splits[name], split, transforms, layout=layout, **options)
    kind = (
        LAYOUTS[layout]
        if layout
        else next((k for k in LAYOUTS.values() if k.recognises(root)), None)
    )
    if kind is None:
        raise FileError(
            root,
            "no dataset here: expected images/ with labels/ or masks/, train/ and test/ holding "
            f"those, or another of these layouts: {', '.join(LAYOUTS)}",
        )
    if kind is DRIVE:
        return DRIVE(root, "test" if name == "test" else "training", transforms, **options)
    return kind(root, transforms, **options)
