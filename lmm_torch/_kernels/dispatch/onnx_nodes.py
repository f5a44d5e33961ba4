"""Dilations and erosions, written straight into an ONNX graph. Importing this loads onnxscript.

``reference/portable.py`` serves any export, but with open sizes each of its steps takes torch a
tenth of a second to trace. Here the tracer sees one operator, and its nodes are added later.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

from onnxscript import opset18

from ..window import Window, unpack
from . import ops

# Its annotations leave out the plain lists and numbers that it takes.
op: Any = opset18
_AXES = [2, 3, 4]
_TO_THE_END = 2**62
# It stands in for infinity, to which a height of -inf could not be added.
_HUGE = 1e38


def _number(value: float, like: Any) -> Any:
    return op.CastLike(op.Constant(value_float=float(value)), like)


def _terms(image: Any, bank: Any, window: Window, sign: int) -> Iterator[Any]:
    """``sign * pixel + height`` for each tap, shaped as the result."""
    outputs, depth, *kernel = bank.shape
    per_group = outputs * depth // image.shape[1]
    signed = op.Min(image if sign > 0 else op.Neg(image), _number(_HUGE, image))
    margins = [0, 0, *window.before, 0, 0, *window.after]
    padded = op.Pad(signed, margins, _number(-math.inf, image))
    heights = op.Reshape(op.Transpose(bank, perm=[1, 2, 3, 4, 0]), [-1, outputs, 1, 1, 1])
    places = itertools.count()
    for channel in range(depth):
        sources = [output // per_group * depth + channel for output in range(outputs)]
        pixels = op.Gather(padded, sources, axis=1)
        for tap in itertools.product(*map(range, kernel)):
            starts = [tap[axis] * window.rate[axis] for axis in range(3)]
            # Counting from the end keeps the image's size out of the graph.
            rests = [reach - at for reach, at in zip(window.reach(kernel), starts, strict=True)]
            ends = [-rest or _TO_THE_END for rest in rests]
            under = op.Slice(pixels, starts, ends, _AXES, list(window.stride))
            yield op.Add(under, op.Gather(heights, [next(places)]))


def _result(highest: Any, sign: int) -> tuple[Any, Any]:
    """The operators' second result serves only the backward pass."""
    is_infinite = op.Greater(highest, _number(_HUGE / 2, highest))
    values = op.Where(is_infinite, _number(math.inf, highest), highest)
    values = values if sign > 0 else op.Neg(values)
    return values, op.Identity(values)


def _select(
    image: Any, bank: Any, ranks: Any, window: list[int], k: int, sign: int, *_: Any
) -> tuple[Any, Any]:
    return _result(functools.reduce(op.Max, _terms(image, bank, unpack(window), sign)), sign)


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
    terms = list(_terms(image, bank, unpack(window), sign))
    highest = functools.reduce(op.Max, terms)
    pivot = op.Max(highest, _number(-_HUGE, image))
    shares = (op.Exp(op.Div(op.Sub(term, pivot), temperature)) for term in terms)
    return _result(
        op.Add(highest, op.Mul(temperature, op.Log(functools.reduce(op.Add, shares)))), sign
    )


TRANSLATIONS: dict[Any, Any] = {ops.select: _select, ops.soft_select: _soft_select}
