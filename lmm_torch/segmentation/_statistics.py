"""Give a net that runs in tiles the statistics of the whole picture."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Module

from .._adapters.nets import AnyNet
from ..nn import PictureStatistic
from ._tiles import AXES, Tile, View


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
    sums = []
    pixels = 0
    for part in parts:
        sums.append(part.sum(AXES, keepdim=True))
        pixels += part.shape[-2:].numel()
    return torch.stack(sums).sum(0) / pixels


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
            reached = self._reach_next(tile)
            if reached is None:
                raise ValueError("the net takes other statistics on some tiles; pass tile=None")
            yield _own_part(reached.planes, tile, self.view, scales)

    def _measure(self, first: _Reached) -> Tensor:
        if isinstance(first.module, AdaptiveAvgPool2d):
            return _mean_of(self._parts(first))
        rows: dict[int, list[Tensor]] = {}
        for tile, part in zip(self.tiles, self._parts(first), strict=True):
            rows.setdefault(tile.kept[0].start, []).append(part)
        whole = torch.cat([torch.cat(row, -1) for row in rows.values()], -2)
        return first.module.forward(whole)

    @contextlib.contextmanager
    def applied(self, tile: Tile) -> Iterator[None]:
        """For one forward pass, each statistic returns what it is for the whole picture."""
        calls = itertools.count()

        def replace(module: Module, inputs: tuple[Tensor], _: Tensor) -> Tensor:
            call = next(calls)
            if call >= len(self.known):
                raise _Reached(module, inputs[0])
            known = self.known[call]
            if isinstance(module, PictureStatistic) and module.is_map:
                return _under_window(
                    known, inputs[0], tile, self.view, self.size, self.scales[call]
                )
            return known

        with contextlib.ExitStack() as hooks:
            for module in self.modules:
                hooks.enter_context(module.register_forward_hook(replace))
            yield
