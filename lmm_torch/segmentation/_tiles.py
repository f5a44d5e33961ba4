"""Cut a large picture into tiles that give the result of the whole.

Each tile has a margin as wide as the net can see, and lies on the grid of its coarsest level.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from .._adapters.nets import USUAL_MULTIPLE, AnyNet, contract_of

Box = tuple[slice, slice]
# The axes along which a picture is mirrored.
View = tuple[int, ...]
AXES = (-2, -1)
# For a net that does not state its reach. What lies further off weighs little in common backbones.
_USUAL_MARGIN = 256


class Tile(NamedTuple):
    """Both are boxes in the picture: the net is given ``window``, and ``kept`` is its result."""

    window: Box
    kept: Box

    def within(self, box: Box) -> Box:
        """Where a box of the picture lies in the window."""
        rows, columns = (
            slice(part.start - window.start, part.stop - window.start)
            for part, window in zip(box, self.window, strict=True)
        )
        return rows, columns


def _margin_and_multiple(net: AnyNet) -> tuple[int, int]:
    contract = contract_of(net)
    if contract.reach is None:
        return _USUAL_MARGIN, math.lcm(USUAL_MULTIPLE, contract.multiple)
    return contract.reach, contract.multiple


def cut(net: AnyNet, size: Sequence[int], side: int | None) -> list[Box]:
    """Boxes of about ``side`` pixels that cover a picture; one, if tiles would not be smaller."""
    margin, _ = _margin_and_multiple(net)
    if side is not None:
        side = min(side, contract_of(net).largest_tile or side)
    cuts = []
    for length in size:
        step = length
        if side is not None and length > side + 2 * margin:
            count = math.ceil(length / side)
            step = math.ceil(length / count)
        cuts.append([slice(at, min(at + step, length)) for at in range(0, length, step)])
    return list(itertools.product(cuts[0], cuts[1]))


def tile_for(net: AnyNet, box: Box, size: Sequence[int], view: View) -> Tile:
    margin, multiple = _margin_and_multiple(net)
    window = []
    for axis, part, length in zip(AXES, box, size, strict=True):
        # The net's grid starts at the far end of an axis that is mirrored.
        shift = length % multiple if axis in view else 0
        start = shift + multiple * math.floor((part.start - margin - shift) / multiple)
        stop = shift + multiple * math.ceil((part.stop + margin - shift) / multiple)
        window.append(slice(max(start, 0), min(stop, length)))
    return Tile((window[0], window[1]), box)
