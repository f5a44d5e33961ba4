"""Lay out one forward call: its tiles, its scratch memory and its taps."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..window import Window
from . import forward
from .launch import per_axis
from .reductions import BLOCK
from .taps import Array, TapTable, cheapest, every_point

_CACHE_LINE = 64
_WIDEST_TILE = 1024
# Fewer staged pixels than this do not repay a task's set-up; more would leave the first cache.
_TILE_PIXELS = 6144
# Waking a thread takes about as long as this many taps.
_TAPS_PER_THREAD = 200_000
_LARGEST_CACHED_BANK = 1 << 17


class Request(NamedTuple):
    """All that a plan depends on, but for the bank's heights."""

    image_shape: tuple[int, ...]
    bank_shape: tuple[int, ...]
    dtype: str
    window: Window
    mode: str
    ranks: int | tuple[int, ...]
    sign: int
    M: float
    threads: int


class Plan(NamedTuple):
    worker: Any
    job: Any
    arrays: dict[str, Array]  # The job points into these.
    heights: Array
    shape: tuple[int, ...]
    threads: int
    has_nan: bool
    is_ordinary: bool  # Every height is below M, and every probe has as many points as its rank.


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def _tile_shape(request: Request, outputs: Sequence[int], table: TapTable) -> list[int]:
    """Tiles small enough to share out evenly, and large enough that their margins cost little."""
    batch, channels = request.image_shape[:2]
    depth = request.bank_shape[1]
    reach = request.window.reach(request.bank_shape[2:])
    taps_per_pixel = max(len(table.levels) / channels, 1)
    # A margin is staged and doubled by both neighbours. Keep that to a small share of the work.
    per_margin = 4 if table.doublings else 40 / taps_per_pixel
    widest = _WIDEST_TILE if outputs[0] * outputs[1] > 1 else _TILE_PIXELS
    columns = -(-outputs[2] // max(widest, 4 * reach[2]))
    width = -(-outputs[2] // columns)
    rows = _TILE_PIXELS // (width * depth * math.prod(request.window.stride))
    height = min(outputs[1], max(1, rows, int(reach[1] * per_margin)))
    slices = min(outputs[0], max(1, rows // height, int(reach[0] * per_margin)))
    others = batch * channels // depth * columns * -(-outputs[0] // slices)
    bands = _round_up(
        -(-outputs[1] // height), request.threads // math.gcd(others, request.threads)
    )
    return [slices, -(-outputs[1] // bands), width]


def _affine(heights: Array, sign: int, M: float) -> tuple[Array, Array]:
    """Write a LIP term as ``scale * pixel + height``, which needs no logarithm.

    With ``t = 1 - b/M``, ``f (+) b`` is ``t f + b`` and ``-(f (-) b)`` is ``(-f + b) / t``.
    """
    with np.errstate(all="ignore"):
        scales = (1 - heights.astype(np.float64) / M) ** sign
        shifted = heights if sign > 0 else heights * scales
        return scales.astype(heights.dtype), shifted.astype(heights.dtype)


def _build(request: Request, bank: Array) -> Plan:
    (batch, channels, *size), (lists, depth, *kernel) = request.image_shape, request.bank_shape
    window, mode, item = request.window, request.mode, bank.itemsize
    groups = channels // depth
    fan_out = 1 if mode == forward.BUMP else lists // groups
    outputs, reach = window.output_size(size, kernel), window.reach(kernel)
    table = cheapest(bank, groups) if mode == forward.LARGEST else every_point(bank)

    tile = _tile_shape(request, outputs, table)
    tiles = [-(-n // t) for n, t in zip(outputs, tile, strict=True)]
    staged = [(t - 1) * s + r + 1 for t, s, r in zip(tile, window.stride, reach, strict=True)]
    pitch_y = _round_up(staged[2], _CACHE_LINE // item)
    pitch_z = pitch_y * staged[1]
    pitch_channel = pitch_z * staged[0]
    tap_pitch = np.multiply([pitch_z, pitch_y, 1], window.rate)
    # The slack lets the last vector of a level run past its end.
    pitch_level = pitch_channel * depth + 2 * forward.VECTOR_BYTES // item

    probe, channel, *position = table.places
    points = (bank != -np.inf).reshape(lists, -1).sum(1)
    ranks = np.broadcast_to(request.ranks, lists)
    heights = bank[table.places]
    scales, shifted = _affine(heights, request.sign, request.M)
    scaled = request.M != math.inf and bool(heights.any())
    doublings = [
        (step.target * pitch_level, step.source * pitch_level, step.taps * tap_pitch[step.axis])
        for step in table.doublings
    ]
    offsets = table.levels * pitch_level + channel * pitch_channel + tap_pitch @ position
    arrays = {
        "starts": np.searchsorted(probe, np.arange(lists + 1)).astype(np.int64),
        "ranks": np.minimum(ranks, points).astype(np.int64),
        "offsets": offsets.astype(np.int64),
        "scales": scales,
        "numbers": np.ravel_multi_index(table.places[1:], bank.shape[1:]).astype(np.int32),
        "doublings": np.array(doublings, np.int64),
    }

    # Scratch holds the tile's levels, a row of values, a row of indices, then the rank's podium.
    row_at = (1 + max([step.target for step in table.doublings], default=0)) * pitch_level * item
    spare_at = row_at + 2 * (pitch_y * item + forward.VECTOR_BYTES)
    podium = (int(arrays["ranks"].max()) + 2 * BLOCK) * _CACHE_LINE + forward.VECTOR_BYTES
    tasks = batch * groups * math.prod(tiles)
    job = forward.Job(
        **{name: array.ctypes.data for name, array in arrays.items()},
        **per_axis(size=size, outputs=outputs, tile=tile, tiles=tiles, reach=reach),
        **per_axis(stride=window.stride, before=window.before),
        scratch_size=spare_at + podium,
        row_at=row_at,
        spare_at=spare_at,
        doubling_count=len(doublings),
        lists=lists,
        tasks=tasks,
        groups=groups,
        depth=depth,
        fan_out=fan_out,
        pitch_y=pitch_y,
        pitch_z=pitch_z,
        pitch_channel=pitch_channel,
        sign=request.sign,
        result_sign=1 if mode == forward.BUMP else request.sign,
        ceiling=request.M,
        # Doubling compares two staged pixels, so neither may be NaN.
        outside=-math.inf if doublings else math.nan,
    )
    work = batch * math.prod(outputs) * (table.cost(groups, depth) + 8 * lists)
    return Plan(
        forward.worker_for(request.dtype, mode, scaled),
        job,
        arrays,
        shifted if scaled else heights,
        (batch, groups * fan_out, *outputs),
        max(1, min(request.threads, tasks, int(work // _TAPS_PER_THREAD))),
        bool(np.isnan(heights).any()),
        bool((heights < request.M).all() and (points >= ranks).all()),
    )


@functools.lru_cache(maxsize=64)
def _remembered(request: Request, heights: bytes) -> Plan:
    return _build(request, np.frombuffer(heights, request.dtype).reshape(request.bank_shape))


def plan_for(request: Request, bank: Array) -> Plan:
    """Planning takes longer than a small filter, so recent plans are kept by their content."""
    if bank.size > _LARGEST_CACHED_BANK:
        return _build(request, bank)
    if request.mode in (forward.LARGEST, forward.BUMP) or request.M != math.inf:
        return _remembered(request, bank.tobytes())
    # Here only the support shapes the plan, and in training the heights change at every step.
    support = bank != -np.inf
    plan = _remembered(request, np.where(support, 0, bank).tobytes())
    heights = bank[support]
    top = heights.max(initial=0)
    return plan._replace(
        heights=heights, has_nan=math.isnan(top), is_ordinary=plan.is_ordinary and top < math.inf
    )
