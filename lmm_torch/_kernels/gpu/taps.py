"""List each probe's taps on the device, so that holes cost nothing and the host never waits.

There is a list for each pair of an output and an input channel. The same kernel does the probe's
arithmetic, bit for bit as ``affine`` does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ..memory import dense
from ..terms import Probe, Selection
from . import launch
from .launch import INF, THREADS, kernel
from .tiles import Number

# The columns of ``places``. All describe a slot of the list but the last, which gives a tap's slot.
OFFSET, NUMBER, Z, Y, X, SLOT, COLUMNS = (tl.constexpr(n) for n in range(7))


class Taps(NamedTuple):
    """``terms`` holds a signed scale and a height for each slot.

    ``counts`` holds each list's length, and how many of its heights are NaN or infinite. ``growth``
    is that of the weights which the taps came from, if any did.
    """

    places: Tensor
    terms: Tensor
    counts: Tensor
    growth: Tensor | None
    is_reflected: bool


@kernel
def _list_taps(
    values: tl.tensor,
    support: tl.tensor,
    places: tl.tensor,
    terms: tl.tensor,
    counts: tl.tensor,
    is_weight: Number,
    is_reflected: Number,
    sign: Number,
    depth: Number,
    kernel_z: Number,
    kernel_y: Number,
    kernel_x: Number,
    rate_z: Number,
    rate_y: Number,
    rate_x: Number,
    step_z: Number,
    step_y: Number,
    step_x: Number,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    dtype: tl.constexpr = values.dtype.element_ty
    own, box = tl.program_id(0).to(tl.int64), kernel_z * kernel_y * kernel_x
    listed, unusual = tl.zeros((), tl.int32), tl.zeros((), tl.int32)
    for start in range(0, box, BLOCK):
        tap = start + tl.arange(0, BLOCK)
        live, source = tap < box, own * box + tl.where(is_reflected != 0, box - 1 - tap, tap)
        height, scale = tl.load(values + source, mask=live, other=0.0), tl.full((BLOCK,), 1, dtype)
        if M != INF:
            black = tl.full((), M, dtype)
            height = tl.where(is_weight != 0, height * -black, height)
            light = (black - height) * tl.full((), 1 / M, dtype)
            light = tl.where((light > 0) & (light < INF), light, scale)
            inverse = tl.div_rn(scale, light) if dtype == tl.float32 else scale / light
            scale = tl.where(sign > 0, light, inverse)
            height = tl.where(height > black, float("nan"), tl.where(height == black, INF, height))
            height = tl.where(sign > 0, height, height * scale)
        inside = tl.load(support + source, mask=live & (is_weight != 0), other=1.0) > 0.5
        kept = live & inside & (height != -INF)
        slot = listed + tl.cumsum(kept.to(tl.int32)) - 1
        row = own * box + slot
        z = (tap // (kernel_y * kernel_x)).to(tl.int64) * rate_z
        y = (tap // kernel_x % kernel_y).to(tl.int64) * rate_y
        x = (tap % kernel_x).to(tl.int64) * rate_x
        tl.store(places + row * COLUMNS + OFFSET, z * step_z + y * step_y + x * step_x, mask=kept)
        tl.store(places + row * COLUMNS + NUMBER, own % depth * box + tap, mask=kept)
        tl.store(places + row * COLUMNS + Z, z, mask=kept)
        tl.store(places + row * COLUMNS + Y, y, mask=kept)
        tl.store(places + row * COLUMNS + X, x, mask=kept)
        tl.store(places + (own * box + tap) * COLUMNS + SLOT, tl.where(kept, slot, -1), mask=live)
        tl.store(terms + 2 * row, scale * sign.to(dtype), mask=kept)
        tl.store(terms + 2 * row + 1, height, mask=kept)
        listed += tl.sum(kept.to(tl.int32))
        unusual += tl.sum((kept & ~(height < INF)).to(tl.int32))
    tl.store(counts + 2 * own, listed)
    tl.store(counts + 2 * own + 1, unusual)


def list_taps(probe: Probe, selection: Selection, steps: Sequence[int], dtype: torch.dtype) -> Taps:
    """``steps`` are the image's strides along its spatial axes."""
    _, shape, _, _, window, sign, is_reflected, _, M, _ = selection
    if probe.support is None:
        values = support = dense(probe.heights(M, dtype).detach())
        growth = None
    else:
        values = growth = probe.growth(M).contiguous()
        support = probe.support.contiguous()
    lists, box = shape[0] * shape[1], math.prod(shape[2:])
    tables = (
        values.new_empty((lists, box, COLUMNS.value), dtype=torch.int64),
        values.new_empty((lists, box, 2)),
        values.new_empty((lists, 2), dtype=torch.int32),
    )
    launch.launch(
        _list_taps,
        lists,
        values.device,
        *(values, support, *tables, int(growth is not None), int(is_reflected), sign),
        *(*shape[1:], *window.rate, *(step * values.itemsize for step in steps)),
        M=float(M),
        BLOCK=THREADS,
    )
    return Taps(*tables, growth, is_reflected)
