"""Pictures with an EXIF turn, which some annotation tools obey and others do not."""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from .._io.common import orientation_of
from .._io.decoded import upright
from .._io.files import FileError
from .._io.names import some_of
from .._io.pairing import Companions

_TURNS = {
    2: "a mirroring from left to right",
    3: "a turn of 180 degrees",
    4: "a mirroring from top to bottom",
    5: "a mirrored turn of 90 degrees",
    6: "a turn of 90 degrees",
    7: "a mirrored turn of 270 degrees",
    8: "a turn of 270 degrees",
}


def find(images: list[Path], labels: Companions, labels_on: str | None) -> dict[Path, int]:
    """The orientation of each picture whose label must be turned with it."""
    if labels_on == "upright":
        return {}
    turned = {}
    for path in images:
        turn = orientation_of(path)
        with contextlib.suppress(FileError):
            # A label with a tag of its own is turned when it is read.
            if turn in _TURNS and orientation_of(labels.find(path)) == 1:
                turned[path] = turn
    if turned and labels_on is None:
        warnings.warn(
            f"{some_of([*turned])}: the EXIF tag asks for {_TURNS[next(iter(turned.values()))]}, "
            "and the label is taken to be drawn on the upright picture. If it was drawn on the "
            'stored pixels, pass labels_on="stored" (fit: --data.labels_on stored; other commands: '
            '--labels-on stored); "upright" ends this warning',
            stacklevel=1,
        )
    return turned if labels_on == "stored" else {}


def upright_label(
    read: Callable[[tuple[int, ...]], Tensor], size: tuple[int, ...], turn: int
) -> Tensor:
    """``read`` takes the size that the label must have."""
    label = read(tuple(size[::-1] if turn > 4 else size))
    return label if turn == 1 else torch.from_numpy(upright(label.numpy(), turn)[..., 0].copy())
