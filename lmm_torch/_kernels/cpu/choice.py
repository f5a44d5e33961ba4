"""What a forward call asks for, and which kind of worker is the quickest for it."""

from typing import NamedTuple

import numpy as np

from ..border import Border
from ..terms import NO_QUANTILE
from ..window import Window
from . import forward, ordered
from .quantiles import NETWORK_SIZES
from .small_median import SMALL_MEDIAN
from .taps import Array, TapTable, cheapest, every_point, for_two_rows

VALUES, INDEXED = "values", "indexed"
# From this product of points and rank on, sorting a tile beats merging each window.
_ORDERED_FROM = 4000
# Two rows share their loads if together they need at most this many times those of one.
_MOST_SHARED = 1.25


class Request(NamedTuple):
    """All that a plan depends on, but for the bank's heights.

    ``goal`` is ``VALUES``, ``INDEXED``, ``forward.SOFT`` or ``forward.BUMP``.
    """

    image_shape: tuple[int, ...]
    bank_shape: tuple[int, ...]
    dtype: str
    window: Window
    border: Border
    goal: str
    ranks: int | tuple[int, ...]
    quantile: int
    sign: int
    M: float
    keeps_black: bool
    threads: int

    @property
    def is_integer(self) -> bool:
        return self.dtype.startswith("uint")

    @property
    def bank_dtype(self) -> str:
        return "float32" if self.is_integer else self.dtype


def _suits_ordering(request: Request, bank: Array, points: Array, ranks: Array) -> bool:
    window = request.window
    is_picture = (
        bank.shape[1:3] == (1, 1) and bank.shape[3] > 1 and window.stride + window.rate == (1,) * 6
    )
    is_one_filter = (
        len(bank) == request.image_shape[1] and (bank == bank[0]).all() and np.ptp(ranks) == 0
    )
    return bool(
        is_picture and is_one_filter and ranks[0] > 3 and points[0] * ranks[0] >= _ORDERED_FROM
    )


def _is_small_median(request: Request, bank: Array, points: Array, ranks: Array) -> bool:
    window, (_, channels, slices, *_) = request.window, request.image_shape
    is_picture = slices == 1 and window.stride + window.rate == (1,) * 6 and not window.before[0]
    is_box = bank.shape == (channels, 1, 1, 3, 3) and (points == 9).all()
    return bool(is_picture and is_box and (ranks == 5).all())


def mode_for(
    request: Request, bank: Array, points: Array, ranks: Array, is_flat: bool
) -> tuple[str, TapTable, int]:
    """The quickest kind of worker, its taps, and the size of its median network."""
    groups, goal = request.image_shape[1] // bank.shape[1], request.goal
    is_ranked = np.max(request.ranks) > 1
    if request.is_integer and is_ranked:
        return forward.WHOLE_MEDIAN, every_point(bank), int(points[0])
    if request.is_integer:
        return forward.LARGEST, cheapest(bank, groups), 0
    if goal == forward.BUMP:
        return goal, every_point(bank), 0
    if goal == forward.SOFT:
        return forward.SOFT_RANK if is_ranked else goal, every_point(bank), 0
    if not is_ranked and goal == VALUES:
        table, shared = cheapest(bank, groups), every_point(for_two_rows(bank).max(0))
        is_dense = len(shared.levels) <= _MOST_SHARED * len(table.levels) and not table.doublings
        if is_dense and request.window.stride[1:] + request.window.rate[1:2] == (1, 1, 1):
            return forward.TWO_ROWS, shared, 0
        return forward.LARGEST, table, 0
    if not is_ranked:
        # Adding a height may round two pixels to a tie, which doubling would not see.
        table = cheapest(bank, groups) if is_flat else every_point(bank)
        return forward.DOUBLED_AND_TAP if table.doublings else forward.LARGEST_AND_TAP, table, 0
    if is_flat and _suits_ordering(request, bank, points, ranks):
        return ordered.ORDERED, every_point(bank), 0
    if is_flat and goal == VALUES and _is_small_median(request, bank, points, ranks):
        return SMALL_MEDIAN, every_point(bank), 9
    wires = 2 * np.maximum(ranks, points + 1 - ranks).max() - 1
    network = next((size for size in NETWORK_SIZES if wires <= size <= 2 * points.max()), 0)
    is_central = network and ranks.max() > 3
    if is_central or request.quantile != NO_QUANTILE:
        return forward.QUANTILE, every_point(bank), network
    return forward.RANK, every_point(bank), 0
