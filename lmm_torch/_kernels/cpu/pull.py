"""A backward worker in which each vector of pixels collects from the outputs that it reached.

It visits every tap, so it serves the temperature, where all taps take part, and small hard probes.
A task owns some rows of one channel and its own sums, and tasks do not depend on the number of
threads, so the result repeats exactly.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..memory import dense, empty
from ..window import Window, ceil_div
from .launch import (
    REGISTER_BYTES,
    compile_worker,
    inlined,
    inlined_as,
    job_type,
    name_of,
    per_axis,
    run,
)
from .power import FAINTEST, power_of_two
from .reach import reach_tables
from .taps import Array
from .tasks import next_task, thread_number
from .vectors import (
    Pointer,
    Vector,
    advance,
    broadcast,
    choose,
    fill,
    lanes_between,
    load,
    load_where,
    multiply_add,
    pointer,
    store,
    store_where,
)

_TASKS = 12
# A stretch of rows stays in cache for all outputs of its group, and is short enough for float32.
_STRETCH_PIXELS = 4096
# The innermost loop runs down this many rows, with one tap and one mask.
_ROWS = 16
_TAPS_PER_THREAD = 100_000

_Job = job_type(
    integers="""
        grad record tied image bank to_image sums scratch
        batch sources channels depth fan_out parts outputs outputs_x rate_x before_x stretch
    """,
    triples="size kernel table",
    reals="sign ceiling coldness",
)


class Outputs(NamedTuple):
    """What a flow is read from: ``record`` is the index or the pivot."""

    grad: Pointer
    record: Pointer
    tied: Pointer
    coldness: Vector
    faintest: Vector
    nowhere: Vector


# Each kind gives where a tap carries gradient, what goes to the pixel, and what to the height.
# Lanes that reached no output load a record that no tap matches: joining masks is slow in AVX2.


@inlined
def _hard(outputs: Outputs, at: int, reached: Vector, own: Vector, tap: int, scale: float) -> Any:
    hit = load_where(reached, outputs.record, at, outputs.nowhere) == tap
    flow = load_where(reached, outputs.grad, at, fill(own, 0))
    return hit, flow * scale, flow * own


@inlined
def _soft(outputs: Outputs, at: int, reached: Vector, own: Vector, _: int, height: float) -> Any:
    zeros = fill(own, 0)
    gap = own + height - load_where(reached, outputs.record, at, fill(own, math.inf))
    flow = power_of_two(gap, outputs.coldness) * load_where(reached, outputs.grad, at, zeros)
    return gap > outputs.faintest, flow, flow


@inlined
def _soft_rank(
    outputs: Outputs, at: int, reached: Vector, own: Vector, tap: int, height: float
) -> Any:
    hit, flow, _ = _soft(outputs, at, reached, own, tap, height)
    gap = own + height - load_where(reached, outputs.record, at, own)
    flow = choose(gap == 0, flow * load_where(reached, outputs.tied, at, own), flow)
    return hit & ((gap < 0) | (gap == 0)), flow, flow


@functools.cache
def _worker_for(dtype: str, kind: str) -> Any:
    zero, is_soft = np.dtype(dtype).type(0), kind != "hard"
    lanes, nothing = 2 * REGISTER_BYTES // zero.itemsize, zero if is_soft else np.int32(-1)
    flow_of = {"hard": _hard, "soft": _soft, "soft_rank": _soft_rank}[kind]

    def collect_rows(
        job: Any, source: int, member: int, row: int, count: int, sums: Pointer
    ) -> None:
        """Some rows of one slice, from the outputs of one channel."""
        zeros, nowhere = broadcast(zero, lanes), broadcast(nothing, lanes)
        coldness, faintest = fill(zeros, job.coldness), fill(zeros, FAINTEST / job.coldness)
        grad, tied = pointer(job.grad, zero), pointer(job.tied, zero)
        outputs = Outputs(grad, pointer(job.record, nothing), tied, coldness, faintest, nowhere)
        height, width, size_x = job.kernel_y, job.kernel_x, job.size_x
        area, rows = job.kernel_z * height * width, job.size_z * job.size_y
        channel, first_tap = source // job.depth * job.fan_out + member, source % job.depth * area
        bank = advance(pointer(job.bank, zero), channel * job.depth * area + first_tap)
        sample, line = divmod(row, rows)
        along_z = advance(pointer(job.table_z, np.int64(0)), line // job.size_y * job.kernel_z)
        along_y = advance(pointer(job.table_y, np.int64(0)), line % job.size_y * height)
        at = ((sample * job.sources + source) * rows + line) * size_x
        image, to_image = (
            advance(pointer(job.image, zero), at),
            advance(pointer(job.to_image, zero), at),
        )
        owns, totals = advance(sums, area * lanes), advance(sums, (area + _ROWS) * lanes)
        # What a pixel brings: its part of a term if soft, and else its transmittance.
        gain, offset = (
            fill(zeros, job.sign if is_soft else -1 / job.ceiling),
            fill(zeros, not is_soft),
        )
        for x in range(0, size_x, lanes):
            live = lanes_between(zeros, 0, size_x - x)
            for y in range(count):
                pixels = load_where(live, image, y * size_x + x, zeros) if job.image else zeros
                store(owns, y * lanes, multiply_add(pixels, gain, offset))
                store(totals, y * lanes, zeros)
            for tap_x in range(width):
                left = x + job.before_x - tap_x * job.rate_x
                reached = lanes_between(zeros, -left, min(job.outputs_x - left, size_x - x))
                for tap_z in range(job.kernel_z):
                    if along_z[tap_z] < 0:
                        continue
                    start = (sample * job.channels + channel) * job.outputs + along_z[tap_z] + left
                    for tap_y in range(height):
                        tap = (tap_z * height + tap_y) * width + tap_x
                        so_far, number = load(sums, tap * lanes, zeros), bank[tap]
                        for y in range(count):
                            above = along_y[y * height + tap_y]
                            if above >= 0:
                                own, total = (
                                    load(owns, y * lanes, zeros),
                                    load(totals, y * lanes, zeros),
                                )
                                hit, to_pixel, to_height = flow_of(
                                    outputs, start + above, reached, own, first_tap + tap, number
                                )
                                store(totals, y * lanes, choose(hit, total + to_pixel, total))
                                so_far = choose(hit, so_far + to_height, so_far)
                        store(sums, tap * lanes, so_far)
            for y in range(count if job.to_image else 0):
                total = load(totals, y * lanes, zeros)
                if member:
                    total = total + load_where(live, to_image, y * size_x + x, zeros)
                store_where(live, to_image, y * size_x + x, total)

    collect = inlined_as(f"_collect_{dtype}_{kind}", collect_rows)

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        area = job.kernel_z * job.kernel_y * job.kernel_x
        sums = advance(
            pointer(job.scratch, zero),
            thread * (area + 2 * _ROWS) * lanes,
        )
        rows, totals = job.batch * job.size_z * job.size_y, pointer(job.sums, np.float64(0))
        while True:
            task = next_task(job.counters, job.sources * job.parts, thread)
            if task >= job.sources * job.parts:
                break
            source, part = divmod(task, job.parts)
            last = rows * (part + 1) // job.parts
            for start in range(rows * part // job.parts, last, job.stretch):
                for member in range(job.fan_out):
                    for at in range(area * lanes):
                        sums[at] = 0
                    row, stop = start, min(start + job.stretch, last)
                    while row < stop:
                        count = min(_ROWS, stop - row, job.size_y - row % job.size_y)
                        collect(job, source, member, row, count, sums)
                        row += count
                    channel = part * job.channels + source // job.depth * job.fan_out + member
                    for tap in range(area):
                        total = 0.0
                        for lane in range(lanes):
                            total += sums[tap * lanes + lane]
                        totals[(channel * job.depth + source % job.depth) * area + tap] += total

    return compile_worker(worker, _Job, f"pull_{dtype}_{kind}")


def _spread(tensor: Tensor, stride: int, value: float) -> Tensor:
    """The worker reads neighbouring outputs, so the gaps of a stride are filled in."""
    if stride == 1:
        return tensor.contiguous()
    spread = tensor.new_full((*tensor.shape[:-1], (tensor.shape[-1] - 1) * stride + 1), value)
    spread[..., ::stride] = tensor
    return spread


@functools.lru_cache(maxsize=64)
def _row_tables(
    size: tuple[int, ...], kernel: tuple[int, ...], window: Window, width: int
) -> list[Array]:
    """``reach_tables`` for whole rows of outputs, which are ``width`` apart."""
    rows = window._replace(before=(*window.before[:2], 0), after=(*window.after[:2], 0))
    tables = reach_tables((*size[:2], 1), (*kernel[:2], 1), rows, True)
    return [np.where(table < 0, table, table * width) for table in tables]


def pull(
    kind: str,
    recorded: Sequence[Tensor],
    image: Tensor | None,
    bank: Array,
    image_shape: Sequence[int],
    window: Window,
    wants_image: bool,
    **reals: float,
) -> tuple[Tensor | None, Array]:
    """The image's gradient and each tap's sum. ``recorded`` starts as ``Outputs`` does."""
    (batch, sources, *size), (channels, depth, *kernel) = image_shape, bank.shape
    held = [
        _spread(t.resolve_neg(), window.stride[2], math.nan if t.is_floating_point() else -1)
        for t in recorded
    ]
    image = None if image is None else dense(image)
    grad, bank = held[0], np.ascontiguousarray(bank)
    tables = _row_tables(tuple(size), tuple(kernel), window, grad.shape[4])
    parts = max(1, min(ceil_div(_TASKS, sources), batch * math.prod(size) // _STRETCH_PIXELS))
    threads = min(torch.get_num_threads(), 1 + grad.numel() * bank[0].size // _TAPS_PER_THREAD)
    to_image = empty(grad, image_shape) if wants_image else None
    sums = np.zeros((parts, *bank.shape))
    scratch = grad.new_empty(
        [threads * (math.prod(kernel) + 2 * _ROWS) * 2 * REGISTER_BYTES // grad.itemsize]
    )
    tensors = dict(
        zip(("grad", "record", "tied"), held, strict=False),
        image=image,
        to_image=to_image,
        scratch=scratch,
    )
    job = _Job(
        **{name: tensor.data_ptr() for name, tensor in tensors.items() if tensor is not None},
        **per_axis(size=size, kernel=kernel, table=[table.ctypes.data for table in tables]),
        **reals,
        bank=bank.ctypes.data,
        sums=sums.ctypes.data,
        batch=batch,
        sources=sources,
        channels=channels,
        depth=depth,
        fan_out=channels * depth // sources,
        parts=parts,
        outputs=math.prod(grad.shape[2:]),
        outputs_x=grad.shape[4],
        rate_x=window.rate[2],
        before_x=window.before[2],
        stretch=ceil_div(_STRETCH_PIXELS, size[2] * _ROWS) * _ROWS,
    )
    run(_worker_for(name_of(grad.dtype), kind), job, threads)
    return to_image, sums.sum(0)
