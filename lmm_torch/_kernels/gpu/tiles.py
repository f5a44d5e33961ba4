"""Cut one channel of a batch into tiles, whose sides are powers of two.

A thread finds its place by shifts, so only the tile's corner takes a division. Small maps share a
tile with the next images of the batch.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import triton
import triton.language as tl

_ROW_BITS = 5
Number: TypeAlias = tl.tensor


class Tiling(NamedTuple):
    tiles: int
    bits_y: int
    bits_x: int


def tiling(batch: int, size: Sequence[int], block: int) -> Tiling:
    bits, (tall, wide) = block.bit_length() - 1, ((n - 1).bit_length() for n in size[1:])
    bits_x = min(wide, max(_ROW_BITS, bits - tall))
    bits_y = min(tall, bits - bits_x)
    sides = (block >> bits_x + bits_y, 1, 1 << bits_y, 1 << bits_x)
    images, slices, rows, columns = map(triton.cdiv, (batch, *size), sides)
    return Tiling(images * slices * rows * columns, bits_y, bits_x)


@triton.jit
def tile_at(number: Number, size: tl.tuple, bits: tl.tuple) -> tl.tuple:
    """A tile's group of images, its z, and its first y and x."""
    rows, columns = ((size[1] - 1) >> bits[0]) + 1, ((size[2] - 1) >> bits[1]) + 1
    volume = number // columns // rows
    top, left = (number // columns % rows) << bits[0], (number % columns) << bits[1]
    return volume // size[0], volume % size[0], top, left


@triton.jit
def lanes_of(
    tile: tl.tuple, batch: Number, size: tl.tuple, bits: tl.tuple, BLOCK: tl.constexpr
) -> tl.tuple:
    """Each lane's image, z, y and x, and whether it has one.

    A lane beyond the end repeats the last place, so that it may load with no mask.
    """
    lane = tl.arange(0, BLOCK)
    line = lane >> bits[1]
    image = line >> bits[0]
    x, y = tile[3] + (lane - (line << bits[1])), tile[2] + (line - (image << bits[0]))
    sample = tile[0] * (tl.full((), BLOCK, tl.int32) >> (bits[0] + bits[1])) + image
    live = (sample < batch) & (y < size[1]) & (x < size[2])
    sample, y = tl.minimum(sample, batch - 1), tl.minimum(y, size[1] - 1)
    return sample, tile[1], y, tl.minimum(x, size[2] - 1), live
