"""A bank's arithmetic, compiled, since a dozen NumPy calls take longer than a small filter."""

import functools
import math
from typing import Any

import numba
import numpy as np

from .launch import compiled_for
from .taps import Array


def _terms(heights: Array, sign: int, M: Any, per_level: Any, skips_holes: bool) -> Any:
    found, one = np.empty((2, len(heights)), heights.dtype), heights.dtype.type(1)
    count, top, is_flat = 0, -np.inf, True
    for height in heights:
        if skips_holes and height == -np.inf:
            continue
        top = top if top != top or height <= top else height
        is_flat &= height == 0
        scale, shifted = one, height
        if M < np.inf:
            light = (M - height) * per_level
            scale = light if 0 < light < np.inf else one
            shifted = heights.dtype.type(np.inf) if light == 0 else height
            if sign < 0:
                scale = one / scale
                shifted = shifted * scale
        found[0, count], found[1, count] = scale, shifted
        count += 1
    return found, top, is_flat


def _from_weights(growth: Array, support: Array, box: int, is_reflected: bool, M: Any) -> Any:
    plain, slopes = np.empty_like(growth), np.empty_like(growth)
    for at in range(len(growth)):
        height = growth[at] * -M if M < np.inf else growth[at]
        is_there = (support[at] > 0.5) & (height != -np.inf)
        plain[at] = height if is_there else -np.inf
        slope = M - height if M < np.inf else 1
        slopes[at] = slope if is_there else 0
    if not is_reflected:
        return plain, slopes
    bank = np.empty_like(growth)
    for start in range(0, len(growth), box):
        for at in range(box):
            bank[np.uint64(start + at)] = plain[np.uint64(start + box - 1 - at)]
    return bank, slopes


def _by_tap(scales: Array, heights: Array, bank: Array, sign: int, M: Any, tables: Array) -> bool:
    taps, channels = tables.shape[1:]
    is_usual = True
    for channel in range(channels):
        points = unusual = 0
        for height in bank[channel * taps : (channel + 1) * taps]:
            points += height > -np.inf
            unusual += not height < M
        is_usual &= points > 0 and unusual == 0
    # A cache line at a time, since the rows of a table may all fall in one set of the cache.
    for first in range(0, channels, 16):
        for tap in range(taps):
            for channel in range(first, min(first + 16, channels)):
                at, place = np.uint64(channel * taps + tap), np.uint64(channel)
                tables[1, tap, place] = heights[at]
                if M < np.inf:
                    tables[0, tap, place] = scales[at] * sign
    return is_usual


def _add_tasks(sums: Array, channels: int) -> Array:
    tasks, vectors, taps, lanes = sums.shape
    totals = np.zeros(vectors * taps * lanes)
    for task in range(tasks):
        own = sums[task].ravel()
        for at in range(len(totals)):
            totals[at] += own[at]
    found = np.empty((channels, taps))
    for vector in range(vectors):
        first = min(vector * lanes, channels - lanes)
        for lane in range(lanes):
            for tap in range(taps):
                found[first + lane, tap] = totals[(vector * taps + tap) * lanes + lane]
    return found


@functools.cache
def _compiled(function: Any, dtype: np.dtype[Any]) -> Any:
    real, flag, whole = numba.from_dtype(dtype), numba.boolean, numba.int64
    reals = numba.types.Array(real, 1, "C", readonly=True)
    types = {
        _terms: (reals, whole, real, real, flag),
        _from_weights: (reals, reals, whole, flag, real),
        _add_tasks: (numba.types.Array(real, 4, "C"), whole),
        _by_tap: (reals, reals, reals, whole, real, numba.types.Array(real, 3, "C")),
    }
    return compiled_for(function, types[function])


def affine(heights: Array, sign: int, M: float) -> tuple[Array, Array]:
    """``terms.affine``, bit for bit."""
    found, _, _ = _compiled(_terms, heights.dtype)(heights.ravel(), sign, M, 1 / M, False)
    return found[0].reshape(heights.shape), found[1].reshape(heights.shape)


def listed(bank: Array, sign: int, M: float) -> tuple[Array, float, bool]:
    """The support's ``affine`` as two rows; the greatest height, or NaN; and whether all are 0."""
    return _compiled(_terms, bank.dtype)(bank.ravel(), sign, M, 1 / M, True)


def from_weights(
    growth: Array, support: Array, shape: tuple[int, ...], is_reflected: bool, M: float
) -> tuple[Array, Array]:
    """``Probe.heights`` as they slide, and each height's derivative in its weight."""
    run = _compiled(_from_weights, growth.dtype)
    bank, slopes = run(growth.ravel(), support.ravel(), math.prod(shape[2:]), is_reflected, M)
    return bank.reshape(shape), slopes.reshape(shape)


def fill_by_tap(tables: Array, bank: Array, sign: int, M: float) -> bool:
    """Write a bank into ``(2, taps, channels)``: signed scales if ``M`` is finite, and heights.

    Tell whether each probe has a point, and all lie below ``M``.
    """
    heights = bank.ravel()
    terms = (heights, heights) if M == math.inf else affine(heights, sign, M)
    return _compiled(_by_tap, bank.dtype)(*terms, heights, sign, M, tables)


def sums_by_channel(sums: Array, channels: int) -> Array:
    """float64 ``(channels, taps)`` from ``(tasks, vectors, taps, lanes)``, whose last overlaps."""
    return _compiled(_add_tasks, sums.dtype)(sums, channels)
