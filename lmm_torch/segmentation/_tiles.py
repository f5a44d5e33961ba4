"""Run a net on a large picture piece by piece, with the result that the whole would give.

Each tile is cut with a margin as wide as the net can see, on the grid of the net's coarsest level.
A global average pool would see only its tile, so its result for the whole picture is found first.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, GroupNorm, InstanceNorm2d, Module, Sequential

from .._adapters.logits import USUAL_MULTIPLE, Net

Box = tuple[slice, slice]
# For a net that does not state its reach. What lies further off weighs little in common backbones.
_USUAL_MARGIN = 256


class Tile(NamedTuple):
    """``window`` is what the net is given, and ``inner`` the part of that which is kept."""

    window: Box
    inner: Box


def _margin_and_multiple(net: Net) -> tuple[int, int]:
    parts: list[Any] = list(net) if isinstance(net, Sequential) else [net]
    reaches: list[Any] = [getattr(part, "reach", None) for part in parts]
    if None not in reaches:
        return sum(reaches), math.lcm(*(getattr(part, "multiple", 1) for part in parts))
    return _USUAL_MARGIN, math.lcm(USUAL_MULTIPLE, getattr(net, "multiple", 1))


def cut(net: Net, size: Sequence[int], side: int | None) -> list[Box]:
    """Boxes of about ``side`` pixels that cover a picture; one, if tiles would not be smaller."""
    margin, _ = _margin_and_multiple(net)
    cuts = []
    for length in size:
        step = length
        if side is not None and length > side + 2 * margin:
            step = math.ceil(length / math.ceil(length / side))
        cuts.append([slice(at, min(at + step, length)) for at in range(0, length, step)])
    return list(itertools.product(cuts[0], cuts[1]))


def tile_for(net: Net, box: Box, size: Sequence[int], flipped: Sequence[int]) -> Tile:
    """The net's grid starts at the far end of an axis that is flipped."""
    margin, multiple = _margin_and_multiple(net)
    window, inner = [], []
    for axis, part, length in zip((-2, -1), box, size, strict=True):
        shift = length % multiple if axis in flipped else 0
        start = max((part.start - margin - shift) // multiple * multiple + shift, 0)
        stop = min(-((shift - part.stop - margin) // multiple) * multiple + shift, length)
        window.append(slice(start, stop))
        inner.append(slice(part.start - start, part.stop - start))
    return Tile((window[0], window[1]), (inner[0], inner[1]))


class _Reached(Exception):
    """Ends a forward pass at the first pool whose result is not known yet."""


class WholePicturePools:
    """Makes a net's global average pools return, for any tile, their mean over the whole picture.

    It takes one sweep over the tiles for each pool, each as far into the net as that pool.
    """

    def __init__(
        self, net: Net, tiles: list[Tile], flipped: Sequence[int], run: Callable[[Tile], Any]
    ) -> None:
        modules = list(net.modules()) if isinstance(net, Module) else []
        self.pools = [
            m for m in modules if isinstance(m, AdaptiveAvgPool2d) and m.output_size in (1, (1, 1))
        ]
        self.means: list[Tensor] = []
        if len(tiles) == 1:
            self.pools = []
        elif any(isinstance(m, (GroupNorm, InstanceNorm2d)) for m in modules):
            warnings.warn(
                "this net normalises by each tile's own statistics, so seams may show; pass "
                "tile=None (--tile 0) if the picture fits in memory",
                stacklevel=2,
            )
        while self.pools and (mean := self._next_mean(tiles, flipped, run)) is not None:
            self.means.append(mean)

    def _next_mean(
        self, tiles: list[Tile], flipped: Sequence[int], run: Callable[[Tile], Any]
    ) -> Tensor | None:
        sums, count = [], 0
        for tile in tiles:
            try:
                with self.applied():
                    run(tile)
                return None
            except _Reached as reached:
                features = reached.args[0].flip(flipped)
            for axis, window, inner in zip((-2, -1), *tile, strict=True):
                zoom = features.shape[axis] / (window.stop - window.start)
                start, stop = round(inner.start * zoom), round(inner.stop * zoom)
                features = features.narrow(axis, start, stop - start)
            sums.append(features.sum((-2, -1), keepdim=True))
            count += features.shape[-2] * features.shape[-1]
        return torch.stack(sums).sum(0) / count

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """For one forward pass."""
        calls = itertools.count()

        def replace(_: Module, inputs: tuple[Tensor], __: Tensor) -> Tensor:
            if (call := next(calls)) >= len(self.means):
                raise _Reached(inputs[0])
            return self.means[call]

        with contextlib.ExitStack() as hooks:
            for pool in self.pools:
                hooks.enter_context(pool.register_forward_hook(replace))
            yield
