"""A bank's arithmetic, compiled, since a dozen NumPy calls would outlast a small filter."""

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
            is_there = support[at] and height != -np.inf
            bank[2 * start + box - 1 - at if is_reflected else at] = height if is_there else -np.inf
            if is_there:
                slopes[at] = M - height if M < np.inf else 1
    return bank, slopes


@functools.cache
def _compiled(function: Any, dtype: np.dtype[Any]) -> Any:
    real, flag, whole = numba.from_dtype(dtype), numba.boolean, numba.int64
    reals, flags = (numba.types.Array(kind, 1, "C", readonly=True) for kind in (real, flag))
    types = (
        (reals, whole, real, real, flag)
        if function is _terms
        else (reals, flags, whole, flag, real)
    )
    return compiled_for(function, types)


def affine(heights: Array, sign: int, M: float) -> tuple[Array, Array]:
    """``_kernels.affine``, bit for bit."""
    found, _, _ = _compiled(_terms, heights.dtype)(heights.ravel(), sign, M, 1 / M, False)
    scales, shifted = found.reshape(2, *heights.shape)
    return scales, shifted


def listed(bank: Array, sign: int, M: float) -> tuple[Array, float, bool]:
    """The support's ``affine`` as two rows; the greatest height, or NaN; and whether all are 0."""
    return _compiled(_terms, bank.dtype)(bank.ravel(), sign, M, 1 / M, True)


def from_weights(
    growth: Array, support: Array, shape: tuple[int, ...], is_reflected: bool, M: float
) -> tuple[Array, Array]:
    """``Weights.bank``, and each height's derivative in its weight."""
    run = _compiled(_from_weights, growth.dtype)
    bank, slopes = run(growth.ravel(), support.ravel(), math.prod(shape[2:]), is_reflected, M)
    return bank.reshape(shape), slopes.reshape(shape)
