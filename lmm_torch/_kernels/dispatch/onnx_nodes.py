"""Dilations and erosions, written straight into an ONNX graph. Importing this loads onnxscript.

``primitives/portable.py`` gives the same graph in any export, but with open sizes each of its steps
takes torch a tenth of a second to trace. Here the tracer sees one operator.
"""

import itertools
import math
from typing import Any

from onnxscript import opset18

from ..primitives.portable import HUGE, TAPS
from ..sorting import sorting
from ..window import Window, unpack
from . import ops

# Its annotations leave out the plain lists and numbers that it takes.
op: Any = opset18
_TO_THE_END = 2**62


def _number(value: float, like: Any) -> Any:
    return op.CastLike(op.Constant(value_float=float(value)), like)


def _highest(terms: Any, temperature: Any) -> Any:
    highest = op.ReduceMax(terms, [TAPS])
    if temperature is None:
        return highest
    gaps = op.Sub(terms, op.Max(highest, _number(-HUGE, terms)))
    total = op.ReduceSum(op.Exp(op.Div(gaps, temperature)), [TAPS])
    return op.Add(highest, op.Mul(temperature, op.Log(total)))


def _slid(
    image: Any, bank: Any, window: Window, sign: int, temperature: Any = None
) -> tuple[Any, Any]:
    """The operators' second result serves only the backward pass."""
    outputs, depth, *kernel = bank.shape
    groups = image.shape[1] // depth

    def under(maps: Any, taps: dict[int, int]) -> Any:
        starts = [tap * window.rate[axis] for axis, tap in taps.items()]
        # Counting from the end keeps the image's size out of the graph.
        ends = [
            (tap + 1 - kernel[axis]) * window.rate[axis] or _TO_THE_END
            for axis, tap in taps.items()
        ]
        return op.Slice(
            maps, starts, ends, [axis - 3 for axis in taps], [window.stride[axis] for axis in taps]
        )

    def with_channels(maps: Any, *channels: int) -> Any:
        return op.Reshape(
            maps,
            op.Concat(op.Constant(value_ints=[0, *channels]), op.Shape(maps, start=-3), axis=0),
        )

    signed = op.Min(image if sign > 0 else op.Neg(image), _number(HUGE, image))
    margins = [0, 0, *window.before, 0, 0, *window.after]
    padded = op.Unsqueeze(op.Pad(signed, margins, _number(-math.inf, image)), [2])
    columns = op.Concat(*(under(padded, {2: x}) for x in range(kernel[2])), axis=2)
    columns = with_channels(columns, groups, 1, depth * kernel[2])
    by_row = op.Transpose(bank, perm=[2, 3, 0, 1, 4])
    heights = op.Reshape(by_row, [-1, groups, outputs // groups, depth * kernel[2], 1, 1, 1])
    rows = [
        under(_highest(op.Add(columns, op.Gather(heights, [row])), temperature), {0: z, 1: y})
        for row, (z, y) in enumerate(itertools.product(*map(range, kernel[:2])))
    ]
    highest = with_channels(_highest(op.Concat(*rows, axis=TAPS), temperature), outputs)
    is_infinite = op.Greater(highest, _number(HUGE / 2, highest))
    values = op.Where(is_infinite, _number(math.inf, highest), highest)
    values = values if sign > 0 else op.Neg(values)
    return values, op.Identity(values)


def _select(
    image: Any, bank: Any, ranks: Any, window: list[int], k: int, sign: int, *_: Any
) -> tuple[Any, Any]:
    return _slid(image, bank, unpack(window), sign)


def _soft_select(
    image: Any,
    bank: Any,
    ranks: Any,
    temperature: Any,
    window: list[int],
    k: int,
    sign: int,
    *_: Any,
) -> tuple[Any, Any]:
    return _slid(image, bank, unpack(window), sign, temperature)


def _largest_few(terms: Any, count: int) -> Any:
    """A sorting network, which onnxruntime runs several times as fast as its ``TopK``."""
    taps = terms.shape[TAPS]
    wires = [op.Slice(terms, [tap], [tap + 1], [TAPS]) for tap in range(taps)]
    # Wires beyond the last would hold -inf, and never move.
    for high, low in sorting(list(range(1 << (taps - 1).bit_length()))):
        if low < taps:
            wires[high], wires[low] = (
                op.Max(wires[high], wires[low]),
                op.Min(wires[high], wires[low]),
            )
    return op.Concat(*wires[:count], axis=TAPS)


TRANSLATIONS: dict[Any, Any] = {
    ops.select: _select,
    ops.soft_select: _soft_select,
    ops.largest_few: _largest_few,
}
