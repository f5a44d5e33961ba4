"""The forward worker: stage a tile, then reduce the taps of one vector of outputs at a time."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .launch import REGISTER_BYTES, compile_worker, inlined, inlined_as
from .networks import median_of
from .power import FAINTEST, logarithm, power_of_two
from .quantiles import by_merging, by_network, lane_ranks
from .reductions import (
    ADDED,
    Taps,
    first_tap_equal,
    kth_largest,
    largest,
    largest_and_tap,
    term,
    with_height,
)
from .staging import Job, double, finished, stage, tile_of
from .tasks import next_task, thread_number
from .vectors import (
    Pointer,
    Vector,
    advance,
    as_integers,
    broadcast,
    choose,
    fill,
    lanes_between,
    lanes_of,
    larger,
    load,
    load_where,
    multiply_add,
    or_for_integers,
    pointer,
    smaller,
    store,
    store_where,
)

# One pass over the taps serves up to this many bytes of outputs: enough to hide latency.
VECTOR_BYTES = 256
LARGEST, LARGEST_AND_TAP, DOUBLED_AND_TAP = "largest", "largest_and_tap", "doubled_and_tap"
TWO_ROWS = "two_rows"
WHOLE_MEDIAN = "whole_median"
RANK, QUANTILE, BUMP, SOFT, SOFT_RANK = "rank", "quantile", "bump", "soft", "soft_rank"


@inlined
def taps_of(job: Any, probe: int, like: Vector, form: int) -> Taps:
    starts = pointer(job.starts, np.int64(0))
    first = starts[probe]
    return Taps(
        starts[probe + 1] - first,
        pointer(job.ranks, np.int64(0))[probe],
        advance(pointer(job.offsets, np.int64(0)), first),
        advance(pointer(job.heights, like), first),
        advance(pointer(job.scales, like), first),
        advance(pointer(job.numbers, np.int32(0)), first),
        form,
    )


class Kit(NamedTuple):
    """Constant vectors, which also carry their types, and the thread's spare memory."""

    bottom: Vector
    register: Vector
    nowhere: Vector
    spare: Pointer


# Each mode is a function that gives one vector of values, and one of indices or, if soft, of sums.


@inlined
def _largest(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    return largest(pixels, taps, kit.bottom), kit.nowhere


@inlined
def _two_rows(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    """The largest terms of a row and of the next, from the same loads, which are what costs."""
    upper, lower, apart = kit.bottom, kit.bottom, job.next_row
    for tap in range(taps.points):
        values = load(pixels, taps.offsets[tap], upper)
        upper = larger(with_height(values, taps, tap), upper)
        lower = larger(with_height(values, taps, tap + apart), lower)
    return upper, lower


@inlined
def _largest_and_tap(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    value, winner = largest_and_tap(pixels, taps, kit.bottom, kit.nowhere)
    return value, choose(value == math.inf, -1, winner)


@inlined
def _with_first_tap(job: Any, pixels: Pointer, taps: Taps, kit: Kit, value: Vector) -> Any:
    if job.index == 0:
        return value, kit.nowhere
    winner = first_tap_equal(pixels, taps, value, kit.nowhere)
    return value, choose((value == math.inf) | (value == -math.inf), -1, winner)


@inlined
def _rank(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    value = kth_largest(pixels, taps, kit.bottom, kit.register, kit.spare)
    return _with_first_tap(job, pixels, taps, kit, value)


@inlined
def _lowest_bump(job: Any, pixels: Pointer, _: Taps, kit: Kit) -> tuple[Vector, Vector]:
    """The least response of many bump detectors, and which gave it, without storing their maps.

    Each detector is three lists of taps. The tile is negated, so its erosions are maxima here.
    """
    lowest, winner = fill(kit.bottom, math.inf), fill(kit.nowhere, 0)
    for detector in range(job.lists // 3):
        contact, side = kit.bottom, fill(kit.bottom, math.inf)
        for part in range(3):
            taps = taps_of(job, 3 * detector + part, kit.bottom, ADDED)
            erosion = kth_largest(pixels, taps, kit.bottom, kit.register, kit.spare)
            contact = larger(erosion, contact)
            if part != 1:
                side = smaller(erosion, side)
        response = larger(contact - side, 0)
        winner = choose(lowest > response, detector, winner)
        lowest = smaller(response, lowest)
    return lowest, winner


@inlined
def _doubled_and_tap(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    best, winner, origins = kit.bottom, fill(kit.bottom, -1), advance(pixels, job.origins_at)
    for tap in range(taps.points):
        new = load(pixels, taps.offsets[tap], best)
        number = load(origins, taps.offsets[tap], best) + taps.numbers[tap]
        best, winner = larger(new, best), choose(new > best, number, winner)
    return best, as_integers(choose(best == math.inf, -1, winner), kit.nowhere)


@functools.cache
def _quantile(size: int) -> Any:
    select = by_network(size) if size else by_merging

    def reduce(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
        terms = advance(kit.spare, lanes_of(kit.bottom))
        for lane in range(0, lanes_of(kit.bottom), lanes_of(kit.register)):
            store(kit.spare, lane, select(job, advance(pixels, lane), taps, kit.register, terms))
        return _with_first_tap(job, pixels, taps, kit, load(kit.spare, 0, kit.bottom))

    return inlined_as(f"_quantile_{size}", reduce)


@functools.cache
def _whole_median(size: int) -> Any:
    """Of windows from which no point is missing. The vector is one register."""
    median = median_of(size)

    def reduce(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
        return median(pixels, taps.offsets, kit.bottom), kit.nowhere

    return inlined_as(f"_whole_median_{size}", reduce)


def _reduction(mode: str, network: int) -> Any:
    if mode == WHOLE_MEDIAN:
        return _whole_median(network)
    return _quantile(network) if mode == QUANTILE else _MODES[mode]


@inlined
def _soft(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    pivot, total = largest(pixels, taps, kit.bottom), fill(kit.bottom, 0)
    coldness, faintest = fill(pivot, job.coldness), fill(pivot, FAINTEST / job.coldness)
    for tap in range(taps.points):
        gap = term(pixels, taps, tap, pivot) - pivot
        total = choose(gap > faintest, total + power_of_two(gap, coldness), total)
    return pivot, larger(total, 1)


@inlined
def _soft_rank(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    terms = advance(kit.spare, lanes_of(kit.bottom))
    for lane in range(0, lanes_of(kit.bottom), lanes_of(kit.register)):
        store(kit.spare, lane, by_merging(job, advance(pixels, lane), taps, kit.register, terms))
    pivot = load(kit.spare, 0, kit.bottom)
    below = tied = above = fill(pivot, 0)
    for tap in range(taps.points):
        gap = term(pixels, taps, tap, pivot) - pivot
        weight = power_of_two(gap, fill(gap, job.coldness))
        below = choose((gap < 0) & (gap > FAINTEST / job.coldness), below + weight, below)
        tied, above = choose(gap == 0, tied + 1, tied), choose(gap > 0, above + 1, above)
    kept = larger(above + tied + 1 - lane_ranks(job, pixels, taps, pivot, terms), 1)
    return pivot, below + kept if job.results else kept / larger(tied, 1)


_MODES = {
    LARGEST: _largest,
    TWO_ROWS: _two_rows,
    LARGEST_AND_TAP: _largest_and_tap,
    DOUBLED_AND_TAP: _doubled_and_tap,
    RANK: _rank,
    BUMP: _lowest_bump,
    SOFT: _soft,
    SOFT_RANK: _soft_rank,
}


@inlined
def _pick(row: Pointer, stride: int, target: Pointer, count: int) -> None:
    for x in range(count):
        target[x] = row[x * stride]


def _never_soft(like: Vector, job: Any, at: int, width: int) -> None:
    pass


@or_for_integers(_never_soft)
def _soften_row(like: Vector, job: Any, at: int, width: int) -> None:
    """From a row's pivots and sums, which are the job's values and index, to its results."""
    warmth, sign = fill(like, 1 / (job.coldness * math.log(2))), fill(like, job.sign)
    for x in range(at, at + width, lanes_of(like)):
        live = lanes_between(like, 0, at + width - x)
        pivot = load_where(live, pointer(job.values, like), x, like)
        total = load_where(live, pointer(job.index, like), x, fill(like, 1))
        result = multiply_add(logarithm(total), warmth, pivot)
        store_where(live, pointer(job.results, like), x, multiply_add(result, sign, 0))


@functools.cache
def worker_for(dtype: str, mode: str, form: int, network: int, is_narrow: bool) -> Any:
    """The compiled worker for one kind of work. ``network`` is the size of a median network."""
    is_integer = np.dtype(dtype).kind == "u"
    lowest = np.dtype(dtype).type(0 if is_integer else -math.inf)
    register_lanes = REGISTER_BYTES // lowest.itemsize
    # The other modes hold two or three vectors at once, and must not run out of registers.
    lanes = VECTOR_BYTES // lowest.itemsize if mode == LARGEST else 4 * register_lanes
    lanes = lanes // 2 if is_narrow else lanes
    lanes = register_lanes if mode == WHOLE_MEDIAN else lanes
    reduce = _reduction(mode, network)
    with_origins, is_soft = mode == DOUBLED_AND_TAP, mode in (SOFT, SOFT_RANK)
    is_paired = mode == TWO_ROWS
    nothing = lowest if is_soft or is_paired or is_integer else np.int32(-1)

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        bottom, register = broadcast(lowest, lanes), broadcast(lowest, register_lanes)
        nowhere = broadcast(nothing, lanes)
        sign, ceiling = fill(bottom, job.result_sign), fill(bottom, job.ceiling)
        scratch = job.scratch + thread * job.scratch_size
        tile, spare = pointer(scratch, bottom), pointer(scratch + job.spare_at, bottom)
        row_values = pointer(scratch + job.row_at, bottom)
        row_index = pointer(scratch + (job.row_at + job.spare_at) // 2, nowhere)
        all_values, all_index = pointer(job.values, bottom), pointer(job.index, nowhere)
        kit, with_index = Kit(bottom, register, nowhere, spare), job.index != 0

        while True:
            task = next_task(job.counters, job.tasks, thread)
            if task >= job.tasks:
                return
            plane, corner, shape = tile_of(job, task)
            (front, top, left), (slices, height, width) = corner, shape
            stage(job, plane, corner, shape, tile, register)
            double(job, tile, bottom, with_origins)
            # Strided or narrow rows go through a buffer. Other rows overlap their last vector.
            direct = job.stride_x == 1 and width >= lanes
            span = (width - 1) * job.stride_x + 1
            last = span - lanes if direct else span

            for member in range(job.fan_out):
                taps = taps_of(job, plane % job.groups * job.fan_out + member, bottom, form)
                for z in range(slices):
                    volume = (plane * job.fan_out + member) * job.outputs_z + front + z
                    for y in range(0, height, 2 if is_paired and direct else 1):
                        row = z * job.stride_z * job.pitch_z + y * job.stride_y * job.pitch_y
                        at = (volume * job.outputs_y + top + y) * job.outputs_x + left
                        values, index = row_values, row_index
                        if direct:
                            values, index = advance(all_values, at), advance(all_index, at)
                        for start in range(0, span, lanes):
                            x = min(start, last)
                            value, winner = reduce(job, advance(tile, row + x), taps, kit)
                            store(values, x, finished(value, job, sign, ceiling))
                            if with_index:
                                store(index, x, winner)
                            if is_paired and direct and y + 1 < height:
                                below = finished(winner, job, sign, ceiling)
                                store(values, x + job.outputs_x, below)
                        if not direct:
                            _pick(row_values, job.stride_x, advance(all_values, at), width)
                            if with_index:
                                _pick(row_index, job.stride_x, advance(all_index, at), width)
                        if is_soft and job.results:
                            _soften_row(register, job, at, width)

    return compile_worker(worker, Job, f"forward_{dtype}_{mode}_{form}_{network}_{lanes}")
