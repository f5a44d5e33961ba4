"""Notice a net whose tiles do not join."""

from torch import Tensor
from torch.nn import GroupNorm, InstanceNorm2d, Module

from .._adapters.nets import AnyNet, contract_of, probabilities_of
from ._tiles import Box, Tile

# The mean difference of two tiles' probabilities along their seam that is still no seam.
_TOLERANCE = 0.01
# Where probabilities are steepest, they differ by a quarter of what logits do.
_LOGITS_PER_PROBABILITY = 4


def normalises_each_picture(net: AnyNet) -> bool:
    """Such a net would take each tile for a picture."""
    parts = net.modules() if isinstance(net, Module) else ()
    return any(
        isinstance(part, (GroupNorm, InstanceNorm2d))
        and not getattr(part, "track_running_stats", False)
        for part in parts
    )


def _seam(tile: Tile, later: Tile) -> Box | None:
    """The first line of the tile to the right or below, if this one sees it too."""
    rows, columns = later.kept
    if rows == tile.kept[0] and tile.kept[1].stop == columns.start < tile.window[1].stop:
        return rows, slice(columns.start, columns.start + 1)
    if columns == tile.kept[1] and tile.kept[0].stop == rows.start < tile.window[0].stop:
        return slice(rows.start, rows.start + 1), columns
    return None


class Seams:
    """Compares each tile with its neighbours along their seams, where both have a result."""

    def __init__(self, net: AnyNet, tiles: list[Tile]) -> None:
        self.tiles = tiles
        # A net of unknown reach must also agree where it is sure, since it may not be elsewhere.
        self.compares_logits = contract_of(net).reach is None
        self.pending: dict[int, list[tuple[Box, Tensor]]] = {}

    def _difference(self, first: Tensor, second: Tensor) -> Tensor:
        if self.compares_logits:
            return (first - second) / _LOGITS_PER_PROBABILITY
        return probabilities_of(first) - probabilities_of(second)

    def join(self, number: int, logits: Tensor) -> bool:
        """Whether that tile agrees with the earlier ones. ``logits`` cover its window."""
        tile = self.tiles[number]
        for later in range(number + 1, len(self.tiles)):
            seam = _seam(tile, self.tiles[later])
            if seam is not None:
                own = logits[(..., *tile.within(seam))].clone()
                self.pending.setdefault(later, []).append((seam, own))
        for seam, earlier in self.pending.pop(number, []):
            difference = self._difference(logits[(..., *tile.within(seam))], earlier)
            if difference.abs().amax(0).mean() > _TOLERANCE:
                return False
        return True
