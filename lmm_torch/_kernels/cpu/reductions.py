"""Reduce the taps of one probe, for one vector of neighbouring outputs.

``pixels`` points at the first output's window in a staged tile, and ``taps`` is a ``Taps``.
Points outside the image are staged as NaN, which ``larger`` and every comparison pass over. The NaN
of ``-inf + inf`` is passed over too, which is the rule that ``-inf`` absorbs.
``bottom`` is a vector of ``-inf``, and also tells the helpers the vector's type.
"""

import math
from typing import Any, NamedTuple

from .launch import inlined
from .networks import BLOCK, highest_block, merge_blocks, sort_block
from .vectors import (
    Pointer,
    Vector,
    advance,
    any_lane,
    choose,
    fill,
    lanes_of,
    larger,
    load,
    multiply_add,
    or_for_integers,
    smaller,
    store,
)

# How a term is made. FUSED is quicker than SCALED, but does not round as the reference does.
ADDED, SCALED, FUSED = range(3)
# Ranks are first sought in random groups of taps, so many for each rank, if they are this large.
_GROUPS_PER_RANK = 0.6
_SMALLEST_GROUP = 2 * BLOCK
_GOLDEN = 0.618


class Taps(NamedTuple):
    """The support of one probe, as parallel lists."""

    points: int
    rank: int
    offsets: Pointer
    heights: Pointer
    scales: Pointer
    numbers: Pointer
    form: int


def _as_they_are(values: Vector, taps: Taps, tap: int) -> Vector:
    return values


@or_for_integers(_as_they_are)
def with_height(values: Vector, taps: Taps, tap: int) -> Vector:
    if taps.form == FUSED:
        return multiply_add(values, taps.scales[tap], taps.heights[tap])
    if taps.form == SCALED:
        return values * taps.scales[tap] + taps.heights[tap]
    return values + taps.heights[tap]


@inlined
def term(pixels: Pointer, taps: Taps, tap: int, like: Vector) -> Vector:
    return with_height(load(pixels, taps.offsets[tap], like), taps, tap)


@inlined
def largest(pixels: Pointer, taps: Taps, bottom: Vector) -> Vector:
    best = bottom
    for tap in range(taps.points):
        best = larger(term(pixels, taps, tap, bottom), best)
    return best


@inlined
def largest_and_tap(
    pixels: Pointer, taps: Taps, bottom: Vector, nowhere: Vector
) -> tuple[Vector, Vector]:
    best, winner = bottom, nowhere
    for tap in range(taps.points):
        new = term(pixels, taps, tap, bottom)
        winner = choose(new > best, taps.numbers[tap], winner)
        best = larger(new, best)
    return best, winner


@inlined
def first_tap_equal(pixels: Pointer, taps: Taps, value: Vector, nowhere: Vector) -> Vector:
    winner = nowhere
    for tap in range(taps.points - 1, -1, -1):
        winner = choose(term(pixels, taps, tap, value) == value, taps.numbers[tap], winner)
    return winner


@inlined
def _small_rank(pixels: Pointer, taps: Taps, bottom: Vector) -> Vector:
    """Ranks 2 and 3: each term is inserted into a top-k list held in registers."""
    first = second = third = bottom
    for tap in range(taps.points):
        new = larger(term(pixels, taps, tap, bottom), bottom)
        third = larger(smaller(new, second), third)
        second = larger(smaller(new, first), second)
        first = larger(new, first)
    return second if taps.rank == 2 else third


@inlined
def large_rank(pixels: Pointer, taps: Taps, bottom: Vector, kept: Pointer) -> Vector:
    """Any rank: the top-k list lives in ``kept``, and terms are merged into it in sorted blocks.

    Merging two blocks of 8 takes 25 comparators, where single terms would take 64.
    """
    lanes = lanes_of(bottom)
    blocks = (taps.rank + BLOCK - 1) // BLOCK
    for start in range(0, taps.points, BLOCK):
        filled = min(start // BLOCK, blocks)
        incoming = advance(kept, filled * BLOCK * lanes)
        for slot in range(BLOCK):
            new = bottom
            if start + slot < taps.points:
                new = larger(term(pixels, taps, start + slot, bottom), bottom)
            store(incoming, slot * lanes, new)
        sort_block(incoming, incoming, bottom)
        for block in range(filled):
            merge_blocks(advance(kept, block * BLOCK * lanes), incoming, bottom)
    return load(kept, (taps.rank - 1) * lanes, bottom)


@inlined
def _scattered(pixels: Pointer, taps: Taps, bottom: Vector, walk: Any) -> tuple[Vector, Any]:
    """The next term of a walk through all taps in long steps, or ``bottom`` after the last."""
    tap, step, left = walk
    new = bottom
    if left > 0:
        new = larger(term(pixels, taps, tap, bottom), bottom)
    tap += step
    if tap >= taps.points:
        tap -= taps.points
    return new, (tap, step, left - 1)


@inlined
def _scattered_block(pixels: Pointer, taps: Taps, bottom: Vector, walk: Any) -> Any:
    a, walk = _scattered(pixels, taps, bottom, walk)
    b, walk = _scattered(pixels, taps, bottom, walk)
    c, walk = _scattered(pixels, taps, bottom, walk)
    d, walk = _scattered(pixels, taps, bottom, walk)
    e, walk = _scattered(pixels, taps, bottom, walk)
    f, walk = _scattered(pixels, taps, bottom, walk)
    g, walk = _scattered(pixels, taps, bottom, walk)
    h, walk = _scattered(pixels, taps, bottom, walk)
    return (a, b, c, d, e, f, g, h), walk


@inlined
def _rank_by_groups(
    pixels: Pointer, taps: Taps, groups: int, bottom: Vector, kept: Pointer
) -> tuple[Vector, bool]:
    """``large_rank`` from only the highest block of each group, and whether that is the true one.

    A group's taps are scattered over the probe, so it seldom holds more than a block of the top k.
    """
    lanes = lanes_of(bottom)
    step = int(_GOLDEN * taps.points)
    while math.gcd(step, taps.points) > 1:
        step += 1
    walk = (0, step, taps.points)
    blocks = (taps.rank + BLOCK - 1) // BLOCK
    per_group = (taps.points + groups * BLOCK - 1) // (groups * BLOCK)
    dropped = bottom
    filled = 0
    while walk[2] > 0:
        highest = (bottom, bottom, bottom, bottom, bottom, bottom, bottom, bottom)
        for _ in range(per_group):
            block, walk = _scattered_block(pixels, taps, bottom, walk)
            highest = highest_block(highest, block)
        dropped = larger(highest[BLOCK - 1], dropped)
        incoming = advance(kept, filled * BLOCK * lanes)
        for slot in range(BLOCK):
            store(incoming, slot * lanes, highest[slot])
        for number in range(filled):
            merge_blocks(advance(kept, number * BLOCK * lanes), incoming, bottom)
        filled = min(filled + 1, blocks)
    value = load(kept, (taps.rank - 1) * lanes, bottom)
    return value, not any_lane(dropped > value)


@inlined
def _any_rank(pixels: Pointer, taps: Taps, bottom: Vector, kept: Pointer) -> Vector:
    groups = int(_GROUPS_PER_RANK * taps.rank) + 1
    if taps.points >= groups * _SMALLEST_GROUP:
        value, is_exact = _rank_by_groups(pixels, taps, groups, bottom, kept)
        if is_exact:
            return value
    return large_rank(pixels, taps, bottom, kept)


@inlined
def _last_one_left(pixels: Pointer, taps: Taps, value: Vector, bottom: Vector) -> Vector:
    """Where the border leaves fewer points than the rank, take the smallest of them."""
    points, least = fill(bottom, 0), fill(bottom, math.inf)
    for tap in range(taps.points):
        inside = load(pixels, taps.offsets[tap], bottom) >= bottom
        points = choose(inside, points + 1, points)
        new = larger(term(pixels, taps, tap, bottom), bottom)
        least = choose(inside, smaller(new, least), least)
    return choose(points >= taps.rank, value, choose(points > 0, least, bottom))


@inlined
def kth_largest(
    pixels: Pointer, taps: Taps, bottom: Vector, register: Vector, spare: Pointer
) -> Vector:
    """``register`` is ``bottom`` cut to one machine register, since a merge needs 16 of them."""
    if taps.rank <= 1:
        return largest(pixels, taps, bottom)
    if taps.rank <= 3:
        value = _small_rank(pixels, taps, bottom)
    else:
        kept = advance(spare, lanes_of(bottom))
        for lane in range(0, lanes_of(bottom), lanes_of(register)):
            store(spare, lane, _any_rank(advance(pixels, lane), taps, register, kept))
        value = load(spare, 0, bottom)
    if any_lane(value == bottom):
        return _last_one_left(pixels, taps, value, bottom)
    return value
