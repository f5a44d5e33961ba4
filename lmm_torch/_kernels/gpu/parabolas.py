"""The highest of a line's parabolas. Each thread tries them all, so that none waits for another."""

from collections.abc import Iterator

import torch
import triton.language as tl
from torch import Tensor

from .. import parabolic
from ..memory import dense
from ..window import ceil_div
from . import launch
from .guard import FLOATS, Kind, drawn_image, guarded
from .launch import INF, THREADS, kernel
from .tiles import Number


@kernel
def _sources(
    lines: tl.tensor,
    weights: tl.tensor,
    found: tl.tensor,
    length: Number,
    blocks: Number,
    BLOCK: tl.constexpr,
) -> None:
    dtype: tl.constexpr = lines.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    row = program // blocks
    at = (program % blocks).to(tl.int32) * BLOCK + tl.arange(0, BLOCK)
    weight = tl.load(weights + row)
    best = tl.full((BLOCK,), -INF, dtype)
    source = tl.zeros((BLOCK,), tl.int32)
    for place in range(length):
        distance = (at - place).to(dtype)
        term = tl.load(lines + row * length + place) - weight * (distance * distance)
        wins = (term > best) | (term != term)
        best = tl.where(wins, term, best)
        source = tl.where(wins, place, source)
    tl.store(found + row * length + at, source, mask=at < length)


def _examples(kind: Kind) -> Iterator[tuple[Tensor, Tensor]]:
    for shape in ((32, 9), (3, 260)):
        lines = drawn_image(kind, *shape)
        yield lines, lines.new_full(shape[:1], 0.125)


@guarded(parabolic.parabola_sources, _examples, [{"dtype": dtype} for dtype in FLOATS])
def parabola_sources(lines: Tensor, weights: Tensor) -> Tensor:
    count, length = lines.shape
    found = lines.new_empty(lines.shape, dtype=torch.int64)
    blocks = ceil_div(length, THREADS)
    arguments = (dense(lines), dense(weights), found, length, blocks)
    launch.launch(_sources, count * blocks, lines.device, *arguments, BLOCK=THREADS)
    return found
