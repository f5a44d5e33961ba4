"""The forward kernel: each program takes a tile of outputs of one channel through its taps.

Every size is an argument, so that nothing is compiled per size. A tile that is clear of the border
takes a sweep with no checks, and repeats it with them only if it met a black pixel or NaN. A rank
needs no sorting: bounds close in on it, each sweep moving one to another term.
"""

import triton
import triton.language as tl

from .launch import INF, kernel
from .taps import COLUMNS, NUMBER, OFFSET, X, Y, Z
from .tiles import Number, lanes_of, tile_at

EXTREMES, SPLIT, FIND, WEIGH = (tl.constexpr(n) for n in range(4))


@triton.jit
def _under(corner: tl.tensor, entry: tl.tensor, INT: tl.constexpr) -> tl.tensor:
    """The pixels under a tap. Its offset is unsigned and in bytes, which spares two shifts."""
    offset = tl.load(entry + OFFSET)
    offset = offset if INT == tl.int64 else offset.to(tl.uint32).to(tl.int64)
    return (corner.to(tl.pointer_type(tl.int8)) + offset).to(corner.dtype)


@triton.jit
def _quick_sweep(
    corner: tl.tensor, step: Number, probe: tl.tuple, zeros: tl.tensor, M: tl.constexpr
) -> tl.tuple:
    """The largest term and its tap, and whether they are in doubt."""
    places, terms, counts, depth, box = probe
    best, winner = zeros - INF, tl.full(zeros.shape, -1, tl.int32)
    highest, unusual = zeros, tl.zeros((), tl.int32)
    for channel in range(depth):
        pixels, first = corner + channel * step, channel * box
        entry, numbers = places + first * COLUMNS, terms + 2 * first
        unusual += tl.load(counts + 2 * channel + 1)
        for row in range(first, first + tl.load(counts + 2 * channel)):
            pixel = tl.load(_under(pixels, entry, step.dtype))
            highest = tl.maximum(highest, pixel, propagate_nan=tl.PropagateNan.ALL)
            term = pixel * tl.load(numbers) + tl.load(numbers + 1)
            best, winner = tl.where(term > best, term, best), tl.where(term > best, row, winner)
            entry, numbers = entry + COLUMNS, numbers + 2
    tap = tl.load(places + winner * COLUMNS + NUMBER, mask=winner >= 0, other=-1).to(tl.int32)
    is_odd = ~(highest < tl.full((), M, zeros.dtype))
    return best, tap, unusual + tl.max(is_odd.to(tl.int32))


@triton.jit
def _term(pointer: tl.tensor, inside: tl.tensor, numbers: tl.tensor, M: tl.constexpr) -> tl.tensor:
    pixel = tl.load(pointer, mask=inside, other=0.0)
    if M != INF:
        black = tl.full((), M, pixel.dtype)
        pixel = tl.where(pixel > black, float("nan"), tl.where(pixel == black, INF, pixel))
    pixel = pixel * tl.load(numbers)
    return tl.where(inside & (pixel != -INF), pixel + tl.load(numbers + 1), -INF)


@triton.jit
def _sweep(
    place: tl.tuple,
    probe: tl.tuple,
    level: tl.tensor,
    softness: tl.tensor,
    GOAL: tl.constexpr,
    M: tl.constexpr,
) -> tl.tuple:
    """One pass over the taps, with every check. What the four results hold depends on the goal.

    EXTREMES: the largest term, the smallest, the points (negative after a NaN), the largest's tap.
    SPLIT: the largest below ``level``, the smallest of the rest, and how many those are.
    FIND: last, the first tap whose term is ``level``.
    WEIGH: the weight of the terms below ``level``, and last how many are above it and at it.
    """
    image, corner, front, top, left, size, step = place
    places, terms, counts, depth, box = probe
    first = tl.full(level.shape, 0.0 if GOAL == WEIGH else -INF, level.dtype)
    second = tl.full(level.shape, INF, level.dtype)
    count = tl.zeros(level.shape, tl.int32)
    last = tl.full(level.shape, 0 if GOAL == WEIGH else -1, tl.int32)
    for channel in range(depth):
        for slot in range(tl.load(counts + 2 * channel)):
            row = channel * box + slot
            entry = places + row * COLUMNS
            z = front + tl.load(entry + Z).to(corner.dtype)
            y = top + tl.load(entry + Y).to(corner.dtype)
            x = left + tl.load(entry + X).to(corner.dtype)
            inside = (z >= 0) & (z < size[0]) & (y >= 0) & (y < size[1]) & (x >= 0) & (x < size[2])
            offset = tl.load(entry + OFFSET) // (level.dtype.primitive_bitwidth // 8)
            term = _term(
                image + (corner + (channel * step + offset.to(step.dtype))),
                inside,
                terms + 2 * row,
                M,
            )
            if GOAL == EXTREMES:
                last = tl.where(term > first, tl.load(entry + NUMBER).to(tl.int32), last)
                first = tl.where(term > first, term, first)
                second = tl.where(inside & (term < second), term, second)
                count = tl.where(term != term, -(2**31), count) + inside.to(tl.int32)
            elif GOAL == SPLIT:
                first = tl.where((term < level) & (term > first), term, first)
                second = tl.where((term >= level) & (term < second), term, second)
                count += (term >= level).to(tl.int32)
            elif GOAL == FIND:
                is_first = (term == level) & (last < 0)
                last = tl.where(is_first, tl.load(entry + NUMBER).to(tl.int32), last)
            else:
                gap = term - level
                scaled = tl.where(gap < 0, gap / softness, -INF)
                first += tl.where(scaled > -80, tl.exp(scaled), 0.0)
                count += (gap > 0).to(tl.int32)
                last += (gap == 0).to(tl.int32)
    return first, second, count, last


@triton.jit
def _kth(
    place: tl.tuple,
    probe: tl.tuple,
    high: tl.tensor,
    low: tl.tensor,
    rank: tl.tensor,
    M: tl.constexpr,
) -> tl.tensor:
    while tl.max((low < high).to(tl.int32)) > 0:
        middle = low * 0.5 + high * 0.5
        middle = tl.where((low < middle) & (middle <= high), middle, high)
        below, above, count, _ = _sweep(place, probe, middle, 1.0, SPLIT, M)
        is_open = low < high
        low = tl.where(is_open & (count >= rank), above, low)
        high = tl.where(is_open & (count < rank), below, high)
    return high


@triton.jit
def _is_clear(
    first: Number,
    bits: Number,
    outputs: Number,
    stride: Number,
    before: Number,
    limit: Number,
) -> Number:
    """Whether a tile's windows stay inside along one axis. ``limit`` is the last that does."""
    last = tl.minimum((((first >> bits) + 1) << bits), outputs) - 1
    return (first * stride >= before) & (last * stride - before <= limit)


@triton.jit
def _dot(lanes: tl.tuple, steps: tl.tuple) -> tl.tensor:
    return lanes[0] * steps[0] + lanes[1] * steps[1] + lanes[2] * steps[2] + lanes[3] * steps[3]


@kernel
def select(
    image: tl.tensor,
    places: tl.tensor,
    terms: tl.tensor,
    counts: tl.tensor,
    ranks: tl.tensor,
    temperature: tl.tensor,
    values: tl.tensor,
    index: tl.tensor,
    state: tl.tensor,
    k: Number,
    quantile: Number,
    step_n: Number,
    step_c: Number,
    step_z: Number,
    step_y: Number,
    step_x: Number,
    reach_z: Number,
    reach_y: Number,
    reach_x: Number,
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
    INDEXED: tl.constexpr,
    SOFT: tl.constexpr,
    INT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Pointers that a kind does not use may be any tensor. A ``k`` of 0 means ``ranks``."""
    program, outputs = tl.program_id(0).to(INT), (outputs_z, outputs_y, outputs_x)
    own, size = program // tiles * depth, (size_z, size_y, size_x)
    probe = (places + own * box * COLUMNS, terms + 2 * own * box, counts + 2 * own, depth, box)
    shift = before_z.to(INT) * step_z + before_y.to(INT) * step_y + before_x.to(INT) * step_x
    steps = (
        step_n,
        stride_z.to(INT) * step_z,
        stride_y.to(INT) * step_y,
        stride_x.to(INT) * step_x,
    )
    zeros = tl.zeros((BLOCK,), image.dtype.element_ty)
    pivot, tap, doubts = zeros, tl.zeros((BLOCK,), tl.int32), tl.full((), 1, tl.int32)
    if not (RANKED or SOFT):
        tile = tile_at(program % tiles, outputs, (bits_y, bits_x))
        is_inner = _is_clear(tile[1], 0, outputs_z, stride_z, before_z, size_z - 1 - reach_z)
        is_inner &= _is_clear(tile[2], bits_y, outputs_y, stride_y, before_y, size_y - 1 - reach_y)
        is_inner &= _is_clear(tile[3], bits_x, outputs_x, stride_x, before_x, size_x - 1 - reach_x)
        if is_inner:
            first = _dot(lanes_of(tile, batch, outputs, (bits_y, bits_x), BLOCK), steps)
            first += program // tiles // fan_out * depth * step_c - shift
            pivot, tap, doubts = _quick_sweep(image + first, step_c.to(INT), probe, zeros, M)
    # This is 0, but it makes the compiler find the places again and not hold them during the sweep.
    late = tl.minimum(doubts, 0)
    channel, bits = (program + late) // tiles, (bits_y + late, bits_x + late)
    lanes = lanes_of(tile_at((program + late) % tiles, outputs, bits), batch, outputs, bits, BLOCK)
    sample, z, y, x, live = lanes
    at = (((sample * channels + channel) * outputs_z + z) * outputs_y + y) * outputs_x + x
    corner = channel // fan_out * depth * step_c - shift + _dot(lanes, steps)
    front, top, left = z * stride_z - before_z, y * stride_y - before_y, x * stride_x - before_x
    place = (image, corner, front, top, left, size, step_c.to(INT))
    if RANKED or SOFT:
        pivot, low, points, tap = _sweep(place, probe, zeros, 1.0, EXTREMES, M)
        if RANKED:
            own = tl.load(ranks + channel, mask=k == 0, other=0)
            parts = tl.where(k == 0, own, quantile)
            by_quantile = points.to(tl.int64) * parts // 1_000_000_000 + 1
            wanted = tl.where(quantile != -1, by_quantile, own + k)
            rank = tl.maximum(tl.minimum(wanted, points), 1).to(tl.int32)
            pivot = _kth(place, probe, pivot, tl.where(points > 0, low, pivot), rank, M)
            if INDEXED:
                _, _, _, tap = _sweep(place, probe, pivot, 1.0, FIND, M)
        pivot = tl.where(points < 0, float("nan"), pivot)
    elif doubts != 0:
        pivot, _low, points, tap = _sweep(place, probe, zeros, 1.0, EXTREMES, M)
        pivot = tl.where(points < 0, float("nan"), pivot)
    result = pivot
    if SOFT:
        softness = tl.load(temperature)
        apart = batch.to(INT) * channels * outputs_z * outputs_y * outputs_x
        weight, _, above, tied = _sweep(place, probe, pivot, softness, WEIGH, M)
        kept = tl.maximum(tied, 1).to(zeros.dtype)
        if RANKED:
            kept = tl.maximum(above + tied + 1 - rank, 1).to(zeros.dtype)
            tl.store(state + 2 * apart + at, kept / tl.maximum(tied, 1).to(zeros.dtype), mask=live)
        tl.store(state + at, pivot, mask=live)
        tl.store(state + apart + at, weight + kept, mask=live)
        result = pivot + softness * tl.log(weight + kept)
    result = tl.where(result == 0, zeros, result * sign.to(zeros.dtype))
    if M != INF:
        black = tl.full((), M, zeros.dtype)
        result = tl.where(result > black, black, result)
    tl.store(values + at, result, mask=live)
    if INDEXED:
        tl.store(index + at, tl.where(tl.abs(pivot) < INF, tap, -1), mask=live)
