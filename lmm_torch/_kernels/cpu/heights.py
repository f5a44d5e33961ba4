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
    bank, slopes = np.empty_like(growth), np.zeros_like(growth)
    for start in range(0, len(growth), box):
        for at in range(start, start + box):
            height = growth[at] * -M if M < np.inf else growth[at]
            is_there = support[at] > 0.5 and height != -np.inf
            bank[2 * start + box - 1 - at if is_reflected else at] = height if is_there else -np.inf
            if is_there:
                slopes[at] = M - height if M < np.inf else 1
    return bank, slopes


def _by_tap(scales: Array, heights: Array, bank: Array, sign: int, M: Any, tables: Array) -> bool:
    taps, channels = tables.shape[1:]
    is_usual = True
    for channel in range(channels):
        has_point = False
        for tap in range(taps):
            at = channel * taps + tap
            tables[0, tap, channel] = scales[at] * sign
            tables[1, tap, channel] = heights[at]
            has_point |= bank[at] > -np.inf
            is_usual &= bank[at] < M
        is_usual &= has_point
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
    """Write the signed scales and the heights of a bank into ``(2, taps, channels)``.

    Tell whether each probe has a point, and all lie below ``M``.
    """
    heights = bank.ravel()
    terms = _compiled(_terms, bank.dtype)(heights, sign, M, 1 / M, False)[0]
    return _compiled(_by_tap, bank.dtype)(terms[0], terms[1], heights, sign, M, tables)


def sums_by_channel(sums: Array, channels: int) -> Array:
    """float64 ``(channels, taps)`` from ``(tasks, vectors, taps, lanes)``, whose last overlaps."""
    return _compiled(_add_tasks, sums.dtype)(sums, channels)
