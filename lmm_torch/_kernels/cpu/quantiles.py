"""Any rank, also one that follows the points which the border leaves, for one register of outputs.

Some of the missing points are lifted to infinity, so that every lane wants the same rank. Further
infinities move that rank to the middle of a median network.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..terms import PARTS
from .launch import inlined, inlined_as
from .networks import median_of
from .reductions import ADDED, Taps, large_rank, term
from .vectors import (
    Pointer,
    Vector,
    above_or_nan,
    advance,
    any_lane,
    choose,
    fill,
    lanes_of,
    larger,
    load,
    pointer,
    store,
)

NETWORK_SIZES = (9, 25, 49)


@inlined
def rank_among(points: int, rank: int, quantile: int) -> int:
    """As ``Rank.among``."""
    return max(min(points * quantile // PARTS + 1 if quantile >= 0 else rank, points), 1)


@inlined
def _is_missing(pixels: Vector) -> Vector:
    return above_or_nan(pixels, math.inf)


@inlined
def lane_ranks(job: Any, pixels: Pointer, taps: Taps, like: Vector, spare: Pointer) -> Vector:
    points = fill(like, taps.points)
    for tap in range(taps.points):
        points = choose(_is_missing(load(pixels, taps.offsets[tap], like)), points - 1, points)
    store(spare, 0, points)
    for lane in range(lanes_of(like)):
        spare[lane] = rank_among(int(spare[lane]), taps.rank, job.quantile)
    return load(spare, 0, like)


@inlined
def _lay_out(
    job: Any, pixels: Pointer, taps: Taps, whole: bool, bottom: Vector, terms: Pointer
) -> None:
    lanes = lanes_of(bottom)
    if whole:
        for tap in range(taps.points):
            store(terms, tap * lanes, larger(term(pixels, taps, tap, bottom), bottom))
        return
    lifts = fill(bottom, taps.rank) - lane_ranks(job, pixels, taps, bottom, terms)
    for tap in range(taps.points):
        lifted = _is_missing(load(pixels, taps.offsets[tap], bottom)) & (lifts > 0)
        lifts = choose(lifted, lifts - 1, lifts)
        new = larger(term(pixels, taps, tap, bottom), bottom)
        store(terms, tap * lanes, choose(lifted, math.inf, new))


@inlined
def is_whole(job: Any, pixels: Pointer, like: Vector) -> bool:
    """A box lies in the image if two opposite corners do."""
    near, far = load(pixels, 0, like), load(pixels, job.far_corner, like)
    return not any_lane(_is_missing(near) | _is_missing(far))


@inlined
def by_merging(job: Any, pixels: Pointer, taps: Taps, bottom: Vector, spare: Pointer) -> Vector:
    if not is_whole(job, pixels, bottom):
        _lay_out(job, pixels, taps, False, bottom, spare)
        steps, zeros = pointer(job.steps, np.int64(0)), pointer(job.zeros, bottom)
        laid = Taps(taps.points, taps.rank, steps, zeros, zeros, taps.numbers, ADDED)
        return large_rank(spare, laid, bottom, advance(spare, taps.points * lanes_of(bottom)))
    return large_rank(pixels, taps, bottom, spare)


@functools.cache
def by_network(size: int) -> Callable[..., Vector]:
    median = median_of(size)

    def select(job: Any, pixels: Pointer, taps: Taps, bottom: Vector, spare: Pointer) -> Vector:
        whole, offsets = is_whole(job, pixels, bottom), taps.offsets
        if not (whole and job.is_flat and taps.points == size):
            _lay_out(job, pixels, taps, whole, bottom, spare)
            for slot in range(taps.points, size):
                is_high = slot - taps.points < size // 2 + 1 - taps.rank
                store(
                    spare, slot * lanes_of(bottom), fill(bottom, math.inf if is_high else -math.inf)
                )
            pixels, offsets = spare, pointer(job.steps, np.int64(0))
        return median(pixels, offsets, bottom)

    return inlined_as(f"_by_network_{size}", select)
