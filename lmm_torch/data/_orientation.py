"""Pictures with an EXIF turn, which some annotation tools obey and others do not."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from .._io.decoded import upright
from .._io.files import FileError
from .._io.names import PairedFiles
from .._io.pillow import orientation_of

_TURNS = {
    2: "a mirroring from left to right",
    3: "a turn of 180 degrees",
    4: "a mirroring from top to bottom",
    5: "a mirrored turn of 90 degrees",
    6: "a turn of 90 degrees",
    7: "a mirrored turn of 270 degrees",
    8: "a turn of 270 degrees",
}


def find(images: list[Path], labels: PairedFiles, labels_on: str | None) -> dict[Path, int]:
    """The orientation of each picture whose label may have to be turned with it."""
    if labels_on == "upright":
        return {}
    turned = {}
    for path in images:
        turn = orientation_of(path)
        with contextlib.suppress(FileError):
            # A label with a tag of its own is turned when it is read.
            if turn in _TURNS and orientation_of(labels.find(path)) == 1:
                turned[path] = turn
    return turned


def upright_label(
    read: Callable[[tuple[int, ...]], Tensor],
    image: Path,
    size: tuple[int, ...],
    turn: int,
    labels_on: str | None,
) -> Tensor:
    """``read`` takes the size that the label must have."""
    if turn == 1:
        return read(tuple(size))
    stored_size = tuple(size[::-1] if turn > 4 else size)
    try:
        label = read(stored_size)
    except FileError:
        if labels_on == "stored":
            raise
        return read(tuple(size))
    if labels_on is None and _fits(read, tuple(size)):
        raise FileError(
            image,
            f"its EXIF tag asks for {_TURNS[turn]}, and its label fits it either way. Say whether "
            'that was drawn on the picture as viewers show it, with labels_on="upright", or on the '
            'pixels as they are "stored" (fit: --data.labels_on; other commands: --labels-on)',
        )
    return torch.from_numpy(upright(label.numpy(), turn)[..., 0].copy())


def _fits(read: Callable[[tuple[int, ...]], Tensor], size: tuple[int, ...]) -> bool:
    try:
        read(size)
    except FileError:
        return False
    return True
