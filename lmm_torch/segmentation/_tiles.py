"""Run a net in tiles that give the result of the whole picture, and notice if they do not."""

import contextlib
import ctypes
import functools
import itertools
import math
import platform
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, GroupNorm, InstanceNorm2d, Module

from .._adapters.nets import USUAL_MULTIPLE, AnyNet, contract_of, probabilities_of
from ..nn import PictureStatistic

# Each tile has a margin as wide as the net can see, and lies on the grid of its coarsest level.
Box = tuple[slice, slice]
# The axes along which a picture is mirrored.
View = tuple[int, ...]
AXES = (-2, -1)
# For a net that does not state its reach. What lies further off weighs little in common backbones.
_USUAL_MARGIN = 256
# From this many pixels on, memory matters more than the time to touch it anew for each tile.
_RELEASED_FROM = 6_000_000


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


def _is_statistic(module: Module) -> bool:
    if isinstance(module, AdaptiveAvgPool2d):
        return module.output_size in (1, (1, 1))
    return isinstance(module, PictureStatistic)


class _Reached(Exception):
    """Ends a forward pass at the first statistic that is not known yet."""

    def __init__(self, module: Module, planes: Tensor) -> None:
        self.module = module
        self.planes = planes


def _lengths(tile: Tile) -> list[int]:
    return [part.stop - part.start for part in tile.window]


def _own_part(planes: Tensor, tile: Tile, view: View, scales: list[float]) -> Tensor:
    """The cells that start in the tile's kept box, so that each belongs to one tile."""
    kept = tile.within(tile.kept)
    for axis, part, length, scale in zip(AXES, kept, _lengths(tile), scales, strict=True):
        start = length - part.stop if axis in view else part.start
        stop = length - part.start if axis in view else part.stop
        first = math.ceil(start * scale)
        # The last tile also owns whatever the net has padded.
        end = planes.shape[axis] if stop == length else math.ceil(stop * scale)
        planes = planes.narrow(axis, first, end - first)
    return planes


def _under_window(
    whole: Tensor, like: Tensor, tile: Tile, view: View, size: list[int], scales: list[float]
) -> Tensor:
    """The part of a map of the mirrored picture that the tile's own cells ``like`` cover."""
    for axis, window, length, scale in zip(AXES, tile.window, size, scales, strict=True):
        start = length - window.stop if axis in view else window.start
        whole = whole.narrow(axis, round(start * scale), like.shape[axis])
    return whole


def _mean_of(parts: Iterator[Tensor]) -> Tensor:
    first = next(parts)
    total = first.sum(AXES, keepdim=True)
    pixels = first.shape[-2:].numel()
    for part in parts:
        # In place, since a small tensor kept from each tile would pin the heap that the tile freed.
        total += part.sum(AXES, keepdim=True)
        pixels += part.shape[-2:].numel()
    return total / pixels


class WholePictureStatistics:
    """Finds each of a net's statistics by a sweep over the tiles, as far into the net as it lies.

    ``run`` gives the net one tile, mirrored as ``view`` says.
    """

    def __init__(
        self, net: AnyNet, tiles: list[Tile], view: View, run: Callable[[Tile], Any]
    ) -> None:
        self.modules: list[Module] = []
        if len(tiles) > 1 and isinstance(net, Module):
            self.modules = [module for module in net.modules() if _is_statistic(module)]
        self.view = view
        self.run = run
        self.tiles = sorted(tiles, key=self._place)
        self.size = [max(tile.kept[axis].stop for tile in tiles) for axis in AXES]
        self.known: list[Tensor] = []
        # For each of those, how many of its input's cells a pixel spans.
        self.scales: list[list[float]] = []
        while self.modules:
            first = self._reach_next(self.tiles[0])
            if first is None:
                break
            # The first tile is a whole number of the net's cells, so it shows their size.
            pairs = zip(first.planes.shape[-2:], _lengths(self.tiles[0]), strict=True)
            self.scales.append([cells / pixels for cells, pixels in pairs])
            self.known.append(self._measure(first))
            release_freed_memory(self.size)

    def _place(self, tile: Tile) -> list[int]:
        """Sorts tiles in the reading order of the mirrored picture."""
        pairs = zip(AXES, tile.kept, strict=True)
        return [-part.start if axis in self.view else part.start for axis, part in pairs]

    def _reach_next(self, tile: Tile) -> _Reached | None:
        try:
            with self.applied(tile):
                self.run(tile)
        except _Reached as reached:
            return reached.with_traceback(None)
        return None

    def _parts(self, first: _Reached) -> Iterator[Tensor]:
        scales = self.scales[-1]
        yield _own_part(first.planes, self.tiles[0], self.view, scales)
        for tile in self.tiles[1:]:
            release_freed_memory(self.size)
            reached = self._reach_next(tile)
            if reached is None:
                raise ValueError("the net takes other statistics on some tiles; pass tile=None")
            yield _own_part(reached.planes, tile, self.view, scales)

    def _measure(self, first: _Reached) -> Tensor:
        if isinstance(first.module, AdaptiveAvgPool2d):
            return _mean_of(self._parts(first))
        whole = self._whole(first)
        release_freed_memory(self.size)
        return first.module.forward(whole)

    def _whole(self, first: _Reached) -> Tensor:
        """Each row is joined at once, since a part keeps its whole window alive."""
        parts = zip(self.tiles, self._parts(first), strict=True)
        rows = itertools.groupby(parts, lambda pair: pair[0].kept[0].start)
        return torch.cat([torch.cat([part for _, part in row], -1) for _, row in rows], -2)

    @contextlib.contextmanager
    def applied(self, tile: Tile) -> Iterator[None]:
        """For one forward pass, each statistic returns what it is for the whole picture."""
        calls = itertools.count()

        def replace(module: Module, planes: Tensor) -> Tensor:
            call = next(calls)
            if call >= len(self.known):
                raise _Reached(module, planes)
            known = self.known[call]
            if isinstance(module, PictureStatistic) and module.is_map:
                return _under_window(known, planes, tile, self.view, self.size, self.scales[call])
            return known

        # A hook would let each tile compute the statistic first, and that may be an encoder.
        with contextlib.ExitStack() as replaced:
            for module in self.modules:
                forward = functools.partial(replace, module)
                replaced.enter_context(mock.patch.object(module, "forward", forward))
            yield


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


def release_freed_memory(size: Sequence[int]) -> None:
    """glibc holds on to what one tile has freed, though a tile of another shape cannot use it."""
    if math.prod(size) >= _RELEASED_FROM and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
