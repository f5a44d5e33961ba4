"""Notice a net whose tiles do not join."""

import warnings

from torch import Tensor

from .._adapters.logits import probabilities_of
from ._tiles import Box, Tile

# The mean difference of two tiles' probabilities along their seam that is still no seam.
_TOLERANCE = 0.01


def _seam(tile: Tile, following: Tile) -> Box | None:
    """The first line of the following tile, if this one sees it too."""
    rows, columns = following.kept
    if rows == tile.kept[0] and tile.window[1].stop > columns.start:
        return rows, slice(columns.start, columns.start + 1)
    if columns == tile.kept[1] and tile.window[0].stop > rows.start:
        return slice(rows.start, rows.start + 1), columns
    return None


class Seams:
    """Compares each tile with the next along their seam, where both have a result."""

    def __init__(self, tiles: list[Tile]) -> None:
        self.tiles = tiles
        self.pending: tuple[Box, Tensor] | None = None

    def check(self, number: int, logits: Tensor) -> None:
        """``logits`` cover the window of the tile with that number."""
        tile = self.tiles[number]

        def along(seam: Box) -> Tensor:
            return probabilities_of(logits[(..., *tile.within(seam))])

        if self.pending is not None:
            seam, earlier = self.pending
            if (along(seam) - earlier).abs().amax(0).mean() > _TOLERANCE:
                warnings.warn(
                    "this net gives each tile another result, so seams may show; pass tile=None "
                    "(--tile 0) if the picture fits in memory, or let the net take its statistics "
                    "through nn.PictureStatistic",
                    stacklevel=1,
                )
        is_last = number == len(self.tiles) - 1
        ahead = None if is_last else _seam(tile, self.tiles[number + 1])
        self.pending = None if ahead is None else (ahead, along(ahead))
