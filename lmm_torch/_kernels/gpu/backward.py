"""The backward kernels: each pixel, and each tap, collects from the outputs that it reached.

No two threads write one number, so the results repeat exactly. ``record`` is the index or the soft
state, and the image is contiguous.
"""

import triton
import triton.language as tl

from .launch import INF, kernel
from .taps import COLUMNS, NUMBER, SLOT, X, Y, Z
from .tiles import Number, lanes_of, tile_at


@triton.jit
def _output_at(position: tl.tensor, stride: Number, outputs: Number) -> tl.tuple:
    """Which output has its corner there, and whether one does."""
    exists = position >= 0
    if stride != 1:
        exists = exists & (position % stride == 0)
        position = position // stride
    return position, exists & (position < outputs)


@triton.jit
def _soft_flow(
    grad: tl.tensor,
    state: tl.tensor,
    apart: Number,
    reached: tl.tensor,
    term: tl.tensor,
    softness: Number,
    RANKED: tl.constexpr,
) -> tl.tensor:
    """The part of an output's gradient that a term takes."""
    gap = term - tl.load(state, mask=reached, other=INF)
    scaled = tl.where(gap <= 0, gap / softness, -INF)
    weight, hit = tl.exp(scaled), reached & (scaled > -80)
    if RANKED:
        weight = tl.where(gap == 0, tl.load(state + 2 * apart, mask=hit, other=0.0), weight)
    weight = weight / tl.load(state + apart, mask=hit, other=1.0)
    return tl.where(hit, weight * tl.load(grad, mask=hit, other=0.0), 0.0)


@kernel
def to_pixels(
    grad: tl.tensor,
    record: tl.tensor,
    image: tl.tensor,
    temperature: tl.tensor,
    places: tl.tensor,
    terms: tl.tensor,
    counts: tl.tensor,
    result: tl.tensor,
    tiles: Number,
    bits_y: Number,
    bits_x: Number,
    sign: Number,
    batch: Number,
    channels: Number,
    depth: Number,
    fan_out: Number,
    box: Number,
    size_z: Number,
    size_y: Number,
    size_x: Number,
    outputs_z: Number,
    outputs_y: Number,
    outputs_x: Number,
    stride_z: Number,
    stride_y: Number,
    stride_x: Number,
    before_z: Number,
    before_y: Number,
    before_x: Number,
    M: tl.constexpr,
    RANKED: tl.constexpr,
    SOFT: tl.constexpr,
    INT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each tile of each channel of the image."""
    program = tl.program_id(0).to(INT)
    source, sources = program // tiles, channels // fan_out * depth
    size, bits = (size_z, size_y, size_x), (bits_y, bits_x)
    tile = tile_at(program % tiles, size, bits)
    sample, front, top, left, live = lanes_of(tile, batch, size, bits, BLOCK)
    own = (((sample * sources + source) * size_z + front) * size_y + top) * size_x + left
    plane, total = (
        outputs_z.to(INT) * outputs_y * outputs_x,
        tl.zeros((BLOCK,), grad.dtype.element_ty),
    )
    if SOFT:
        pixel, softness = tl.load(image + own) * sign.to(total.dtype), tl.load(temperature)
    for member in range(fan_out):
        channel = source // depth * fan_out + member
        taps = channel * depth + source % depth
        for slot in range(tl.load(counts + 2 * taps)):
            row = taps * box + slot
            entry = places + row * COLUMNS
            z, in_z = _output_at(front + before_z - tl.load(entry + Z).to(INT), stride_z, outputs_z)
            y, in_y = _output_at(top + (before_y - tl.load(entry + Y).to(INT)), stride_y, outputs_y)
            x, in_x = _output_at(
                left + (before_x - tl.load(entry + X).to(INT)), stride_x, outputs_x
            )
            at = (sample * channels + channel) * plane + (z * outputs_y + y) * outputs_x + x
            reached = in_z & in_y & in_x
            if SOFT:
                term, apart = pixel + tl.load(terms + 2 * row + 1), plane * batch * channels
                total += _soft_flow(grad + at, record + at, apart, reached, term, softness, RANKED)
            else:
                number = tl.load(entry + NUMBER).to(tl.int32)
                hit = tl.load(record + at, mask=reached, other=-1) == number
                flow = tl.load(grad + at, mask=hit, other=0.0)
                total += flow if M == INF else flow * tl.abs(tl.load(terms + 2 * row))
    tl.store(result + own, total, mask=live)


@kernel
def to_taps(
    grad: tl.tensor,
    record: tl.tensor,
    image: tl.tensor,
    temperature: tl.tensor,
    places: tl.tensor,
    terms: tl.tensor,
    growth: tl.tensor,
    sums: tl.tensor,
    parts: Number,
    is_weight: Number,
    is_reflected: Number,
    tiles: Number,
    bits_y: Number,
    bits_x: Number,
    sign: Number,
    batch: Number,
    channels: Number,
    depth: Number,
    fan_out: Number,
    box: Number,
    size_z: Number,
    size_y: Number,
    size_x: Number,
    outputs_z: Number,
    outputs_y: Number,
    outputs_x: Number,
    stride_z: Number,
    stride_y: Number,
    stride_x: Number,
    before_z: Number,
    before_y: Number,
    before_x: Number,
    M: tl.constexpr,
    RANKED: tl.constexpr,
    SOFT: tl.constexpr,
    INT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each tap and each part of the outputs' tiles. It reduces once, at its end."""
    dtype: tl.constexpr = grad.dtype.element_ty
    program, count = tl.program_id(0).to(INT), channels * depth * box
    part, taps, tap = program // count, program % count // box, program % box
    slot = tl.load(places + (taps * box + tap) * COLUMNS + SLOT).to(INT)
    target = taps * box + tl.where(is_reflected != 0, box - 1 - tap, tap)
    result = tl.zeros((), dtype)
    if slot >= 0:
        channel, row = taps // depth, taps * box + slot
        source, sources = channel // fan_out * depth + taps % depth, channels // fan_out * depth
        entry, total = places + row * COLUMNS, tl.zeros((BLOCK,), dtype)
        shift_z = tl.load(entry + Z).to(INT) - before_z
        shift_y = tl.load(entry + Y).to(INT) - before_y
        shift_x = tl.load(entry + X).to(INT) - before_x
        outputs, bits = (outputs_z, outputs_y, outputs_x), (bits_y, bits_x)
        for number in range(part, tiles, parts):
            tile = tile_at(number, outputs, bits)
            sample, z, y, x, live = lanes_of(tile, batch, outputs, bits, BLOCK)
            at = (((sample * channels + channel) * outputs_z + z) * outputs_y + y) * outputs_x + x
            z, y, x = z * stride_z + shift_z, y * stride_y + shift_y, x * stride_x + shift_x
            under = image + ((((sample * sources + source) * size_z + z) * size_y + y) * size_x + x)
            if SOFT:
                live &= (z >= 0) & (z < size_z) & (y >= 0) & (y < size_y) & (x >= 0) & (x < size_x)
                pixel = tl.load(under, mask=live, other=0.0) * sign.to(dtype)
                term, softness = pixel + tl.load(terms + 2 * row + 1), tl.load(temperature)
                apart = batch.to(INT) * channels * outputs_z * outputs_y * outputs_x
                total += _soft_flow(grad + at, record + at, apart, live, term, softness, RANKED)
            else:
                hit = tl.load(record + at, mask=live, other=-1) == taps % depth * box + tap
                flow = tl.load(grad + at, mask=hit, other=0.0)
                if M != INF:
                    flow *= 1 - tl.load(under, mask=hit, other=0.0) / tl.full((), M, dtype)
                total += flow
        result = tl.sum(total) * sign.to(dtype)
        if M != INF:
            scale = tl.load(terms + 2 * row)
            result = tl.where(sign > 0, result, result * scale * scale)
            if is_weight != 0:
                result *= (1 + tl.load(growth + target)) * tl.full((), M, dtype)
    tl.store(sums + part * count + target, result)
