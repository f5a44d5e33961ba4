"""Kernels for distances: the first axis of a transform, and what lies within a short reach.

A squared Euclidean distance is a sum over the axes, so each axis is searched in turn. Values are
chosen by arithmetic, since LLVM would otherwise choose between addresses, and not vectorise.
"""

from typing import Any

import numpy as np

# So many pixels of a plane stay in the first cache while every shift is tried on them.
_CHUNK = 1024


def sweep(mask: Any, step: float, squares: Any, first: int, last: int) -> None:
    """Along the middle of three axes, the nearest false pixel is the last one passed."""
    batch, length, _ = mask.shape
    lanes = last - first
    one, zero, scale = np.float32(1), np.float32(0), np.float32(step)
    passed = np.empty(lanes, np.float32)
    for image in range(batch):
        passed[:] = np.inf
        for at in range(length):
            row, out = mask[image, at, first:last], squares[image, at, first:last]
            for lane in range(lanes):
                passed[lane] = out[lane] = passed[lane] + one if row[lane] else zero
        for at in range(length - 1, -1, -1):
            out = squares[image, at, first:last]
            for lane in range(lanes):
                passed[lane] = min(passed[lane] + one, out[lane])
                out[lane] = (passed[lane] * scale) ** 2


def sweep_values(y: Any, step: float, squares: Any, is_first: bool, first: int, last: int) -> None:
    """As ``sweep``, to the nearest other value. Unless it ``is_first``, it only lowers squares."""
    batch, length, _ = y.shape
    lanes = last - first
    one, zero, scale = np.float32(1), np.float32(0), np.float32(step)
    passed = np.empty(lanes, np.float32)
    for image in range(batch):
        for way in (1, -1):
            passed[:] = np.inf
            for taken in range(length):
                at = taken if way == 1 else length - 1 - taken
                row, out = y[image, at, first:last], squares[image, at, first:last]
                before = y[image, at - way * min(taken, 1), first:last]
                if is_first and way == 1:
                    out[:] = np.inf
                for lane in range(lanes):
                    steps = passed[lane] + one if row[lane] == before[lane] else one
                    passed[lane] = steps
                    out[lane] = min(out[lane], (steps * scale) ** 2 if row[lane] != 0 else zero)


def lower_by_runs(bounds: Any, firsts: Any, step: float, rows: Any) -> None:
    """The same along the rows, where the nearest other value lies just beyond a run."""
    height, width = rows.shape
    squares = rows.ravel()
    scale = np.float32(step)
    for row in range(height):
        for run in range(firsts[row], firsts[row + 1]):
            start, stop = bounds[run, 0], bounds[run, 1]
            left = np.float32(1 if start > row * width else np.inf)
            right = np.float32(stop - start if stop < (row + 1) * width else np.inf)
            for x in range(stop - start):
                steps = min(left + np.float32(x), right - np.float32(x))
                at = np.uint64(start + x)
                squares[at] = min(squares[at], (steps * scale) ** 2)


def grow(y: Any, axes: Any, keys: Any, void: int, out: Any, first: int, last: int) -> None:
    """Zeros take the nearest other value within reach. ``void`` neither spreads nor changes.

    ``y`` holds flat images, and ``first`` and ``last`` count their blocks. ``axes`` gives the
    length of a block, the width, and for z, y and x the strides and reaches. Only shifts along z
    leave a block. ``keys`` gives each shift's cost, the highest sum that counts, and the offsets.
    The low bits of a cost name its shift, so the least sum also says where its pixel is.
    """
    block, width, strides, reach = axes
    costs, limit, offsets = keys
    margin = reach[1] * strides[1] + reach[2]
    sums = np.full((3, block + 2 * margin), np.inf, costs.dtype)
    columns = (np.arange(block) % width).astype(np.int32)
    far = sums[0, 0]
    for task in range(first, last):
        image, number = divmod(task, (y.shape[1] + block - 1) // block)
        origin = number * block
        length = min(block, y.shape[1] - origin)
        sums[:, margin : margin + length] = far
        for start in range(0, length, _CHUNK):
            count = min(_CHUNK, length - start)
            for shift in range(-reach[0], reach[0] + 1):
                cost = costs[0, shift + reach[0]]
                at = origin + start + shift * strides[0]
                given = y[image, max(at, 0) : max(at + count, 0)]
                best = sums[0, margin + start + min(max(-at, 0), count) :]
                for x in range(len(given)):
                    best[x] = min(best[x], cost if (given[x] != 0) & (given[x] != void) else far)
        for start in range(0, length, _CHUNK):
            best = sums[1, margin + start :]
            for shift in range(-reach[1], reach[1] + 1):
                cost = costs[1, shift + reach[1]]
                before = sums[0, margin + start + shift * strides[1] :]
                for x in range(min(_CHUNK, length - start)):
                    best[x] = min(best[x], before[x] + cost)
        for start in range(0, length, _CHUNK):
            best = sums[2, margin + start :]
            places = columns[start:]
            for shift in range(-reach[2], reach[2] + 1):
                cost = costs[2, shift + reach[2]]
                before = sums[1, margin + start + shift :]
                left, right = np.int32(-shift), np.int32(width - shift)
                for x in range(min(_CHUNK, length - start)):
                    is_inside = (places[x] >= left) & (places[x] < right)
                    best[x] = min(best[x], before[x] + (cost if is_inside else far))
        best = sums[2, margin:]
        pixels = y[image]
        result = out[image, origin:]
        for x in range(length):
            value = pixels[np.uint64(origin + x)]
            if (value == 0) & (best[x] < limit):
                offset = offsets[np.uint64(np.int64(best[x]) & (len(offsets) - 1))]
                value = pixels[np.uint64(origin + x + offset)]
            result[x] = value


def meet(y: Any, axes: Any, squares_of: Any, void: Any, out: Any, first: int, last: int) -> None:
    """As ``grow``, but it tells where another value is that near. ``void`` is one value or none.

    ``squares_of`` gives those of the steps and of the limit.
    Each pixel carries its nearest value, the square to that, and the square to the nearest other.
    If ``out`` is no bool, it gets the sum of both distances, or ``inf`` beyond the limit.
    """
    block, width, strides, reach = axes
    weights, limit = squares_of
    margin = reach[1] * strides[1] + reach[2]
    squares = np.full((3, block + 2 * margin), np.inf, np.float32)
    seconds = np.full((3, block + 2 * margin), np.inf, np.float32)
    values = np.zeros((3, block + 2 * margin), y.dtype)
    columns = (np.arange(block) % width).astype(np.int32)
    far = np.float32(np.inf)
    has_void = len(void) > 0
    ignored = void[0] if has_void else values[0, 0]

    def second_of(is_same: bool, old: Any, old_second: Any, new: Any, second: Any) -> Any:
        return min(min(old_second, second), far if is_same else max(old, new))

    for task in range(first, last):
        image, number = divmod(task, (y.shape[1] + block - 1) // block)
        origin = number * block
        length = min(block, y.shape[1] - origin)
        squares[:, margin : margin + length] = far
        seconds[:, margin : margin + length] = far
        for start in range(0, length, _CHUNK):
            count = min(_CHUNK, length - start)
            for shift in range(-reach[0], reach[0] + 1):
                cost = np.float32(weights[0] * shift**2)
                at = origin + start + shift * strides[0]
                skipped = min(max(-at, 0), count)
                given = y[image, max(at, 0) : max(at + count, 0)]
                best = squares[0, margin + start + skipped :]
                second = seconds[0, margin + start + skipped :]
                nearest = values[0, margin + start + skipped :]
                for x in range(len(given)):
                    value, old, held = given[x], best[x], nearest[x]
                    new = far if has_void & (value == ignored) else cost
                    second[x] = second_of(value == held, old, second[x], new, far)
                    best[x] = min(new, old)
                    nearest[x] = held + (new < old) * (value - held)
        for axis in range(1, 3):
            for start in range(0, length, _CHUNK):
                best = squares[axis, margin + start :]
                second = seconds[axis, margin + start :]
                nearest = values[axis, margin + start :]
                places = columns[start:]
                for shift in range(-reach[axis], reach[axis] + 1):
                    step = np.float32(weights[axis] * shift**2)
                    at = margin + start + shift * strides[axis]
                    before = squares[axis - 1, at:]
                    behind = seconds[axis - 1, at:]
                    given = values[axis - 1, at:]
                    left = np.int32(-shift if axis == 2 else 0)
                    right = np.int32(width + left)
                    for x in range(min(_CHUNK, length - start)):
                        cost = step if (places[x] >= left) & (places[x] < right) else far
                        new, old, value, held = before[x] + cost, best[x], given[x], nearest[x]
                        second[x] = second_of(value == held, old, second[x], new, behind[x] + cost)
                        best[x] = min(new, old)
                        nearest[x] = held + (new < old) * (value - held)
        second = seconds[2, margin:]
        given = y[image, origin:]
        result = out[image, origin:]
        best = squares[2, margin:]
        if out.itemsize > 1:
            for x in range(length):
                result[x] = np.sqrt(best[x]) + np.sqrt(second[x] if second[x] <= limit else far)
            continue
        for x in range(length):
            result[x] = (second[x] <= limit) & ((not has_void) | (given[x] != ignored))
