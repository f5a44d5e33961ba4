"""Depthwise max-plus on channels-last tensors, with one channel in each lane.

Nothing is staged or transposed, maps of any size fill the vectors, and an index is one byte.
A pixel's first vector may overlap the next, so no access needs a mask.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..memory import with_huge_pages
from ..terms import Selection
from ..window import Window, ceil_div
from .heights import fill_by_tap
from .launch import REGISTER_BYTES, compile_worker, inlined, job_type, name_of, per_axis, run
from .reach import reach_tables
from .taps import Array
from .vectors import (
    Pointer,
    Vector,
    above_or_nan,
    advance,
    any_lane,
    as_integers,
    broadcast,
    choose,
    fill,
    lanes_between,
    lanes_of,
    larger,
    load,
    multiply_add,
    pointer,
    smaller,
    store,
    take_ticket,
)

_FEWEST_CHANNELS, _MOST_TAPS = 8, 127
# Rows narrower than this leave most lanes of the other kernels empty, so they are transposed.
_NARROW = 20
_PIXELS_PER_TASK = 400
_VALUES_PER_THREAD = 30_000
_MOST_REGISTERS = 4
_NO_INDEX = torch.empty(0, dtype=torch.int8, device="cpu")

_Job = job_type(
    integers="""
        image values index grad heights scales sums unusual
        channels taps rows rows_per_task others grad_step
    """,
    triples="size table",
    reals="sign ceiling limit",
)


def suits(image: Tensor, selection: Selection) -> bool:
    _, channels, *size = selection.image_shape
    outputs, depth, *kernel = selection.bank_shape
    if channels < _FEWEST_CHANNELS or (outputs, depth) != (channels, 1):
        return False
    if selection.border.mode != "ignore" or not (
        0 < math.prod(kernel) <= _MOST_TAPS and image.numel()
    ):
        return False
    return image.stride(-selection.axes - 1) == 1 or (size[2] < _NARROW and channels >= 16)


def _tables(
    size: Sequence[int], kernel: tuple[int, ...], window: Window, backward: bool
) -> list[Array]:
    """``reach_tables`` with a column for every tap, so that the taps make one loop."""
    taps = np.indices(kernel).reshape(3, -1)
    tables = zip(reach_tables(tuple(size), kernel, window, backward), taps, strict=True)
    return [np.ascontiguousarray(table[:, along]) for table, along in tables]


@inlined
def _entries(table: int, position: int, taps: int) -> Pointer:
    return advance(pointer(table, np.int64(0)), position * taps)


@inlined
def _inspect(job: Any, row: int, zeros: Vector) -> None:
    """Each row of outputs looks over its share of the image, which it has mostly just read."""
    pixels, lanes = job.rows // (job.size_z * job.size_y) * job.others, lanes_of(zeros)
    start = pixels * row // job.rows * job.channels
    stop = pixels * (row + 1) // job.rows * job.channels
    # Any NaN or infinite pixel turns the first to NaN.
    nan_flags, highest, image = zeros, zeros, pointer(job.image, zeros)
    for at in range(start, stop, lanes):
        values = load(image, min(at, stop - lanes), zeros)
        nan_flags, highest = multiply_add(values, zeros, nan_flags), larger(values, highest)
    if any_lane(above_or_nan(highest + nan_flags, fill(zeros, job.limit))):
        job.unusual = 1


@inlined
def _select_row(job: Any, row: int, zeros: Vector, numbers: Vector, octets: Vector) -> None:
    channels, taps, lanes = job.channels, job.taps, lanes_of(zeros)
    start = row // (job.size_z * job.size_y) * job.others * channels
    along_z = _entries(job.table_z, row // job.size_y % job.size_z, taps)
    along_y = _entries(job.table_y, row % job.size_y, taps)
    sign, ceiling = fill(zeros, job.sign), fill(zeros, job.ceiling)
    for x in range(job.size_x):
        along_x = _entries(job.table_x, x, taps)
        for first in range(channels % -lanes, channels, lanes):
            channel = max(first, 0)
            image = advance(pointer(job.image, zeros), start + channel)
            heights = advance(pointer(job.heights, zeros), channel)
            scales = advance(pointer(job.scales, zeros), channel)
            best, winner = fill(zeros, -math.inf), fill(numbers, -1)
            for tap in range(taps):
                source, own = along_z[tap] + along_y[tap] + along_x[tap], tap * channels
                if source >= 0:
                    new = load(image, source * channels, zeros) * load(scales, own, zeros)
                    new = new + load(heights, own, zeros)
                    best, winner = larger(new, best), choose(new > best, tap, winner)
            at = (row * job.size_x + x) * channels + channel
            store(pointer(job.values, zeros), at, smaller(multiply_add(best, sign, 0), ceiling))
            if job.index:
                winner = as_integers(choose(best == math.inf, -1, winner), octets)
                store(pointer(job.index, octets), at, winner)
    _inspect(job, row, zeros)


@inlined
def _collect_row(job: Any, row: int, zeros: Vector, numbers: Vector, octets: Vector) -> None:
    channels, taps, lanes = job.channels, job.taps, lanes_of(zeros)
    start = row // (job.size_z * job.size_y) * job.others * channels
    along_z = _entries(job.table_z, row // job.size_y % job.size_z, taps)
    along_y = _entries(job.table_y, row % job.size_y, taps)
    all_sums = advance(pointer(job.sums, zeros), row // job.rows_per_task * taps * channels)
    per_level = fill(zeros, -1 / job.ceiling)
    for x in range(job.size_x):
        along_x = _entries(job.table_x, x, taps)
        for first in range(channels % -lanes, channels, lanes):
            channel = max(first, 0)
            grad = advance(pointer(job.grad, zeros), start * job.grad_step + channel)
            index = advance(pointer(job.index, octets), start + channel)
            sums, scales = advance(all_sums, channel), advance(pointer(job.scales, zeros), channel)
            at, total, light = (row * job.size_x + x) * channels + channel, zeros, fill(zeros, 1)
            if job.image:
                light = multiply_add(load(pointer(job.image, zeros), at, zeros), per_level, 1)
            # Lanes that the next vector repeats look for a tap that no index holds.
            repeated = lanes_between(zeros, lanes + first, lanes)
            shift = choose(repeated, -_MOST_TAPS - 1, octets) if first < 0 else octets
            for tap in range(taps):
                output, own = along_z[tap] + along_y[tap] + along_x[tap], tap * channels
                if output >= 0:
                    hit = load(index, output * channels, octets) == shift + tap
                    flow = choose(hit, load(grad, output * channels, zeros), zeros)
                    total = multiply_add(flow, load(scales, own, zeros), total)
                    store(sums, own, multiply_add(flow, light, load(sums, own, zeros)))
            if job.values:
                store(pointer(job.values, zeros), at, total)


@functools.cache
def _worker_for(dtype: str, backward: bool, lanes: int) -> Any:
    zero, walk = np.dtype(dtype).type(0), _collect_row if backward else _select_row

    def worker(job: Any) -> None:
        numbers, octets = broadcast(np.int32(0), lanes), broadcast(np.int8(0), lanes)
        while True:
            first = take_ticket(pointer(job.counters, np.int64(0))) * job.rows_per_task
            if first >= job.rows:
                return
            for row in range(first, min(first + job.rows_per_task, job.rows)):
                walk(job, row, broadcast(zero, lanes), numbers, octets)

    return compile_worker(worker, _Job, f"interleaved_{dtype}_{backward}_{lanes}")


def _run(job: Any, like: Tensor, backward: bool) -> None:
    widest = 2 ** (job.channels.bit_length() - 1)
    lanes = min(widest, _MOST_REGISTERS * REGISTER_BYTES // like.itemsize)
    threads = min(torch.get_num_threads(), 1 + like.numel() // _VALUES_PER_THREAD)
    run(_worker_for(name_of(like.dtype), backward, lanes), job, threads)


def _last(tensor: Tensor) -> Tensor:
    """With its channels last in memory."""
    is_ready = tensor.is_contiguous(memory_format=torch.channels_last_3d) and not tensor.is_neg()
    return (
        tensor
        if is_ready
        else tensor.resolve_neg().contiguous(memory_format=torch.channels_last_3d)
    )


@functools.lru_cache(maxsize=64)
def _strides(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """Those of channels-last maps of so many axes, with or without a batch axis."""
    channels, *size = shape[-axes - 1 :]
    spatial = [channels * math.prod(size[axis + 1 :]) for axis in range(axes)]
    return (channels * math.prod(size), 1, *spatial)[-len(shape) :]


def _empty(like: Tensor, shape: tuple[int, ...], axes: int = 3, dtype: Any = None) -> Tensor:
    return with_huge_pages(like.new_empty_strided(shape, _strides(shape, axes), dtype=dtype))


@functools.cache
def _just_below(M: float, dtype: Any) -> float:
    return float(np.nextafter(dtype.type(M), dtype.type(0)))


@functools.lru_cache(maxsize=64)
def _template(
    shape: tuple[int, ...], kernel: tuple[int, ...], window: Window, backward: bool
) -> tuple[Any, tuple[int, ...], list[Array]]:
    """A job, the shape of the side that it walks, and the tables that it reads."""
    batch, channels, *size = shape
    tables, outputs = _tables(size, kernel, window, backward), window.output_size(size, kernel)
    walked, others = (size, outputs) if backward else (outputs, size)
    job = _Job(
        **per_axis(size=walked, table=[table.ctypes.data for table in tables]),
        taps=tables[0].shape[1],
        channels=channels,
        rows=batch * walked[0] * walked[1],
        rows_per_task=ceil_div(_PIXELS_PER_TASK, walked[2]),
        others=math.prod(others),
    )
    return job, (batch, channels, *walked), tables


def select(
    image: Tensor, heights: Array, selection: Selection, with_index: bool
) -> tuple[Tensor, Tensor] | None:
    """The values and the index; None if a pixel is black or not finite, or a probe is unusual."""
    sign, M = selection.sign, selection.M
    kernel = selection.bank_shape[2:]
    template, shape, _held = _template(selection.image_shape, kernel, selection.window, False)
    job = _Job.from_buffer_copy(template)
    # Unlike NumPy's, torch's memory starts on a cache line.
    tables = image.new_empty((2, job.taps, job.channels))
    if not fill_by_tap(tables.numpy(), heights, sign, M):
        return None
    is_ready = image.stride() == _strides(image.shape, selection.axes) and not image.is_neg()
    pixels = image if is_ready else _last(image.detach().reshape(selection.image_shape))
    values = _empty(image, selection.result_shape, selection.axes)
    index = _empty(image, shape, dtype=torch.int8) if with_index else _NO_INDEX
    job.image, job.values, job.index = pixels.data_ptr(), values.data_ptr(), index.data_ptr()
    job.scales = tables.data_ptr()
    job.heights = job.scales + heights.nbytes
    job.sign, job.ceiling, job.limit = sign, M, _just_below(M, heights.dtype)
    _run(job, values, False)
    return None if job.unusual else (values, index)


def collect(
    grad: Tensor,
    index: Tensor,
    image: Tensor | None,
    scales: Array,
    image_shape: Sequence[int],
    window: Window,
    needs: tuple[bool, bool],
    M: float,
) -> tuple[Tensor | None, Array]:
    """As ``push``, for an index of this module's ``select``."""
    template, shape, _held = _template(tuple(image_shape), scales.shape[2:], window, True)
    job = _Job.from_buffer_copy(template)
    by_tap = grad.new_empty((job.taps, job.channels))
    by_tap.numpy()[:] = scales.reshape(job.channels, -1).T
    taps = _last(index)
    # The gradient of a sum is one number for all items, and need not be written out for each.
    job.grad_step = int(grad.stride(0) != 0)
    flow = _last(grad if job.grad_step else grad[:1])
    pixels = None if image is None else _last(image)
    to_image = _empty(grad, shape) if needs[0] else None
    sums = grad.new_zeros((ceil_div(job.rows, job.rows_per_task), job.taps, job.channels))
    job.image, job.values = (0 if x is None else x.data_ptr() for x in (pixels, to_image))
    job.index, job.grad, job.ceiling = taps.data_ptr(), flow.data_ptr(), M
    job.scales, job.sums = by_tap.data_ptr(), sums.data_ptr()
    _run(job, grad, True)
    return to_image, sums.numpy().sum(0, np.float64).T.reshape(scales.shape)
