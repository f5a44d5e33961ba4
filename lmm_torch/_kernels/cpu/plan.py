"""Lay out one forward call: its tiles, its scratch memory and its taps."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..terms import NO_QUANTILE, quantile_rank
from ..window import ceil_div
from . import forward, ordered, small_median
from .choice import VALUES, Request, mode_for
from .heights import affine, listed
from .histograms import LEVELS
from .launch import REGISTER_BYTES, per_axis
from .networks import BLOCK
from .reductions import ADDED, FUSED, SCALED
from .staging import BORDERS, Job
from .taps import Array, TapTable, for_two_rows

_CACHE_LINE = 64
_WIDEST_TILE = 1024
# Fewer staged pixels than this do not repay a task's set-up; more would leave the first cache.
_TILE_PIXELS = 6144
# A tile that is doubled together with its origins must stay in the second cache.
_DOUBLED_PIXELS = 80_000
_ORDERED_SIDE = 64
# Waking a thread takes about as long as this many taps.
_TAPS_PER_THREAD = 200_000
_LARGEST_CACHED_BANK = 1 << 17


class Plan(NamedTuple):
    mode: str
    worker: Any
    job: Any
    arrays: dict[str, Array]  # The job points into these.
    shape: tuple[int, ...]
    threads: int
    has_nan: bool
    is_ordinary: bool  # Every height is below M, and every probe has as many points as its rank.


def _round_up(value: int, multiple: int) -> int:
    return ceil_div(value, multiple) * multiple


def _tile_shape(request: Request, outputs: Sequence[int], table: TapTable, mode: str) -> list[int]:
    """Tiles small enough to share out evenly, and large enough that their margins cost little."""
    batch, channels = request.image_shape[:2]
    depth = request.bank_shape[1]
    reach = request.window.reach(request.bank_shape[2:])
    if mode == ordered.ORDERED:
        side = max(_ORDERED_SIDE, *reach)
        rows, columns = (ceil_div(length, ceil_div(length, side)) for length in outputs[1:])
        return [1, rows, columns]
    taps_per_pixel = max(len(table.levels) / channels, 1)
    # A margin is staged and doubled by both neighbours. Keep that to a small part of the work.
    per_margin = 4 if table.doublings else 40 / taps_per_pixel
    # Narrower numbers fit in greater number.
    per_float = max(4 // np.dtype(request.dtype).itemsize, 1)
    pixels = _TILE_PIXELS * per_float
    widest = _WIDEST_TILE * per_float if outputs[0] * outputs[1] > 1 else pixels
    if mode == forward.DOUBLED_AND_TAP:
        per_margin, widest = 2.5, min(widest, _DOUBLED_PIXELS // (4 * reach[1] + 1))
    columns = ceil_div(outputs[2], max(widest, 4 * reach[2], 64))
    width = ceil_div(outputs[2], columns)
    rows = pixels // (width * depth * math.prod(request.window.stride))
    height = min(outputs[1], max(1, rows, int(reach[1] * per_margin)))
    slices = min(outputs[0], max(1, rows // height, int(reach[0] * per_margin)))
    others = batch * channels // depth * columns * ceil_div(outputs[0], slices)
    bands = _round_up(
        ceil_div(outputs[1], height), request.threads // math.gcd(others, request.threads)
    )
    height = ceil_div(outputs[1], bands)
    if mode == forward.TWO_ROWS:
        height = _round_up(height, 2)
    return [slices, height, width]


def _outside(request: Request, table: TapTable) -> float:
    if request.is_integer:
        return 0
    if request.border.mode == "constant":
        level = np.dtype(request.dtype).type(request.border.value)
        return request.sign * (
            math.inf if level == request.M and not request.keeps_black else float(level)
        )
    # Doubling compares two staged pixels, so neither may be NaN.
    return -math.inf if table.doublings else math.nan


def _ordering_arrays(footprint: Array, pitch: int) -> dict[str, Array]:
    arrays = dict(zip(("runs", "run_counts"), ordered.runs_of(footprint, pitch), strict=True))
    if not footprint.all():
        arrays["members"] = np.zeros((len(footprint), pitch), np.uint8)
        arrays["members"][:, : footprint.shape[1]] = footprint
    return arrays


def _build(request: Request, bank: Array) -> Plan:
    (batch, channels, *size), (lists, depth, *kernel) = request.image_shape, request.bank_shape
    window, item, groups = request.window, np.dtype(request.dtype).itemsize, channels // depth
    fan_out = 1 if request.goal == forward.BUMP else lists // groups
    outputs, reach = window.output_size(size, kernel), window.reach(kernel)
    support = bank != -np.inf
    points, is_flat = support.reshape(lists, -1).sum(1), not bank[support].any()
    wanted = np.broadcast_to(request.ranks, lists)
    if request.quantile != NO_QUANTILE:
        wanted = np.array(
            [quantile_rank(request.quantile, n) for n in np.maximum(points, 1).tolist()]
        )
    ranks = np.minimum(wanted, points).astype(np.int64)
    mode, table, network = mode_for(request, bank, points, np.maximum(ranks, 1), is_flat)

    tile = _tile_shape(request, outputs, table, mode)
    tiles = [ceil_div(n, t) for n, t in zip(outputs, tile, strict=True)]
    staged = [(t - 1) * s + r + 1 for t, s, r in zip(tile, window.stride, reach, strict=True)]
    pitch_y = _round_up(staged[2], _CACHE_LINE // item)
    if mode == ordered.ORDERED:
        pitch_y = 1 << (pitch_y - 1).bit_length()
    pitch_z = pitch_y * staged[1]
    pitch_channel = pitch_z * staged[0]
    tap_pitch = np.multiply([pitch_z, pitch_y, 1], window.rate)
    # The slack lets the last vector of a level run past its end.
    pitch_level = pitch_channel * depth + 2 * forward.VECTOR_BYTES // item

    probe, channel, *position = table.places
    seen = for_two_rows(bank) if mode == forward.TWO_ROWS else bank[None]
    heights = np.concatenate([rows[table.places] for rows in seen])
    doublings = [
        (
            step.target * pitch_level,
            step.source * pitch_level,
            step.taps * tap_pitch[step.axis],
            step.taps * math.prod(kernel[step.axis + 1 :]),
        )
        for step in table.doublings
    ]
    offsets = table.levels * pitch_level + channel * pitch_channel + tap_pitch @ position
    slots = max(network, points.max())
    scales, shifted = affine(heights, request.sign, request.M)
    arrays = {
        "scales": scales,
        "heights": shifted,
        "starts": np.searchsorted(probe, np.arange(lists + 1)).astype(np.int64),
        "ranks": np.maximum(ranks, mode in (forward.QUANTILE, forward.SOFT_RANK)),
        "offsets": offsets.astype(np.int64),
        "numbers": np.ravel_multi_index(table.places[1:], seen.shape[2:]).astype(np.int32),
        "doublings": np.array(doublings, np.int64),
        "steps": np.arange(slots, dtype=np.int64) * (REGISTER_BYTES // item),
        "zeros": np.zeros(slots, bank.dtype),
    }

    # Scratch holds the tile's levels, their origins, a row of values, a row of indices, then spare.
    origins_at = (1 + max([step.target for step in table.doublings], default=0)) * pitch_level
    row_at = origins_at * item * (2 if mode == forward.DOUBLED_AND_TAP else 1)
    spare_at = row_at + 2 * (pitch_y * item + forward.VECTOR_BYTES)
    spare = (int(slots + ranks.max()) + 2 * BLOCK) * _CACHE_LINE + 2 * forward.VECTOR_BYTES
    form = ADDED if request.M == math.inf or is_flat else SCALED
    # On AMD's CPUs sums and maxima share their units, and multiply-adds have others. With a scale
    # of 1 those are exact, and otherwise they may serve where no tie is decided.
    if mode in (forward.LARGEST, forward.TWO_ROWS) or (mode, form) == (
        forward.LARGEST_AND_TAP,
        ADDED,
    ):
        form = FUSED
    if mode == ordered.ORDERED:
        arrays |= _ordering_arrays(support[0, 0, 0], pitch_y)
        spare = pitch_channel * ordered.BYTES_PER_PIXEL + ordered.SLACK + pitch_y * LEVELS
        worker = ordered.worker_for(request.dtype)
    elif mode == small_median.SMALL_MEDIAN:
        worker = small_median.worker_for(request.dtype)
    else:
        # Half a vector suits rows that would leave much of a whole one empty.
        is_narrow = (
            mode == forward.LARGEST_AND_TAP and (staged[2] - reach[2]) * item <= 2 * REGISTER_BYTES
        )
        worker = forward.worker_for(request.dtype, mode, form, network, is_narrow)
    tasks = batch * groups * math.prod(tiles)
    job = Job(
        **{name: array.ctypes.data for name, array in arrays.items()},
        **per_axis(size=size, outputs=outputs, tile=tile, tiles=tiles, reach=reach),
        **per_axis(stride=window.stride, before=window.before),
        scratch_size=spare_at + spare,
        origins_at=origins_at,
        row_at=row_at,
        spare_at=spare_at,
        border=BORDERS[request.border.mode],
        doubling_count=len(doublings),
        lists=lists,
        next_row=len(offsets),
        quantile=request.quantile,
        is_flat=is_flat,
        far_corner=int(np.dot([pitch_z, pitch_y, 1], reach)),
        tasks=tasks,
        groups=groups,
        depth=depth,
        fan_out=fan_out,
        pitch_y=pitch_y,
        pitch_z=pitch_z,
        pitch_channel=pitch_channel,
        sign=request.sign,
        result_sign=1 if request.goal in (forward.BUMP, forward.SOFT) else request.sign,
        ceiling=request.M,
        black=math.inf if request.keeps_black else request.M,
        outside=_outside(request, table),
    )
    work = batch * math.prod(outputs) * (table.cost(groups, depth) + 8 * lists)
    return Plan(
        mode,
        worker,
        job,
        arrays,
        (batch, groups * fan_out, *outputs),
        max(1, min(request.threads, tasks, int(work // _TAPS_PER_THREAD))),
        bool(np.isnan(heights).any()),
        bool((heights < request.M).all() and (points >= wanted).all()),
    )


@functools.lru_cache(maxsize=64)
def _remembered(request: Request, heights: bytes) -> Plan:
    return _build(request, np.frombuffer(heights, request.bank_dtype).reshape(request.bank_shape))


@functools.lru_cache(maxsize=64)
def _for_support(request: Request, support: bytes) -> Plan:
    inside = np.frombuffer(support, bool).reshape(request.bank_shape)
    return _build(request, np.where(inside, -1, -np.inf).astype(request.dtype))


def plan_for(request: Request, bank: Array) -> Plan:
    """Planning takes longer than a small filter, so recent plans are kept by their content."""
    if bank.size > _LARGEST_CACHED_BANK:
        return _build(request, bank)
    if request.goal in (VALUES, forward.BUMP):
        return _remembered(request, bank.tobytes())
    terms, top, is_flat = listed(bank, request.sign, request.M)
    if is_flat:
        return _remembered(request, bank.tobytes())
    # Here only the support shapes the plan, and in training the heights change at every step.
    plan = _for_support(request, (bank != -np.inf).tobytes())
    job = Job.from_buffer_copy(plan.job)
    job.scales = terms.ctypes.data
    job.heights = job.scales + terms.strides[0]
    is_ordinary, arrays = plan.is_ordinary and top < request.M, plan.arrays | {"terms": terms}
    return Plan(
        plan.mode, plan.worker, job, arrays, plan.shape, plan.threads, top != top, is_ordinary
    )
