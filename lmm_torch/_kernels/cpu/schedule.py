"""Which layout and which form of unrolled worker suit a call, and how its threads share it."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..terms import working_dtype
from ..window import Window, ceil_div
from .heights import fill_by_tap, sums_by_channel
from .launch import LOADS_UNDER_MASKS, REGISTER_BYTES, run, scratch_of
from .reach import reach_tables
from .runs import Form, Job
from .taps import Array
from .transposing import Layout
from .units import BUFFERS, HARD, SHARES, SUM, unrolled
from .unrolling import worker_from

FEWEST_CHANNELS = 4
# A depthwise tap's number is a byte, and a longer row of taps would be slow to compile.
_MOST_TAPS = 127
_WIDEST_PROBE = 15
_LONGEST_STRIDE = 8
_RUN = 4
# Along rows narrower than this, a vector of pixels does too little.
_NARROW = 20
# The most pixels that are transposed at a time.
_TILE = 16
# Beyond so many taps, the staged workers and ``push`` are the quicker on wide rows.
_FEW_TAPS = 25
_VALUES_PER_TASK = 50_000
# A task's sums are float32.
_MOST_SUMMED = 4096
_MOST_TABLES_OF_SUMS = 32
_VALUES_PER_THREAD = 30_000


class Plan(NamedTuple):
    job: Any
    form: Form
    # Of its own side, with five axes.
    shape: tuple[int, ...]
    # The job points into these.
    arrays: dict[str, Array]


def _row_entries(size: Sequence[int], kernel: Sequence[int], window: Window, reverse: bool) -> Any:
    """Where each row's entries start; and those, of the other side's row and the first tap."""
    tables = reach_tables(tuple(size), tuple(kernel), window, reverse)
    rows = tables[0][:, None, :, None] + tables[1][None, :, None, :]
    rows = rows.reshape(-1, kernel[0] * kernel[1])
    lines, taps = np.nonzero(rows >= 0)
    # One more, so that there is always a first.
    entries = np.concatenate([np.stack([rows[lines, taps], taps * kernel[2]], 1), [[0, 0]]])
    starts = np.searchsorted(lines, np.arange(len(rows) + 1))
    return starts.astype(np.int64), entries.astype(np.int64)


def _completed(
    form: Form, layout: Layout, bank_shape: tuple[int, ...], window: Window, width: int
) -> Form:
    channels, depth, *kernel = bank_shape
    lanes = REGISTER_BYTES // np.dtype(form.dtype).itemsize
    step = window.stride[2] if form.is_reversed else 1
    is_light = form.kind in (HARD, SUM, SHARES)
    if layout.is_planar:
        length = min(ceil_div(width, lanes), _RUN if is_light else 2)
    else:
        lanes = min(lanes, 1 << channels.bit_length() >> 1)
        # A last vector that overlaps would pass its gradients on twice.
        lanes = math.gcd(lanes, channels) if form.kind == SHARES else lanes
        length = step * ceil_div(_RUN, step)
        if is_light and REGISTER_BYTES == 64 and window.stride[2] == 1 and width >= 7:
            # There are registers for more, and the maps of ImageNet's nets are multiples of 7.
            length = 8 if width % 7 else 7
    return form._replace(
        lanes=lanes,
        is_planar=layout.is_planar,
        is_buffered=layout.is_buffered,
        run=length,
        taps=kernel[2],
        stride=window.stride[2],
        rate=window.rate[2],
        phase=window.before[2] % step,
        is_dense=depth > 1,
    )


def _division(
    form: Form,
    bank_shape: tuple[int, ...],
    window: Window,
    own: Sequence[int],
    other: Sequence[int],
) -> tuple[int, int]:
    """The parts of an item, and the units of a task. Neither depends on the number of threads."""
    lines, width = own[0] * own[1], own[2]
    values_per_pixel = 1 if form.is_planar else bank_shape[0] * bank_shape[1]
    fewest_lines = 1
    if form.is_buffered:
        values_per_pixel *= ceil_div(math.prod(other), math.prod(own))
        # Rows that two parts reach are transposed twice.
        reach = window.reach(bank_shape[2:])
        fewest_lines = max(2 * (reach[0] * own[1] + reach[1]), ceil_div(_TILE, width))
    most = _MOST_SUMMED * form.pixels_per_vector
    pixels_per_task = min(ceil_div(_VALUES_PER_TASK, values_per_pixel), most)
    parts = max(min(ceil_div(lines * width, pixels_per_task), lines // fewest_lines), 1)
    return parts, max(pixels_per_task // (ceil_div(lines, parts) * width), 1)


def _bands(starts: Array, entries: Array, parts: int, other: Sequence[int]) -> Array:
    """The pixels on the other side that each part reaches. No pixel is left out."""
    pixels = math.prod(other)
    cuts = starts[np.arange(parts + 1) * (len(starts) - 1) // parts]
    bands = np.empty((parts, 2), np.int64)
    for part, (first, stop) in enumerate(itertools.pairwise(cuts)):
        rows = entries[first:stop, 0]
        low = rows.min(initial=min(part * pixels // parts, pixels - _TILE))
        high = (rows + other[2]).max(initial=max((part + 1) * pixels // parts, low + _TILE))
        bands[part] = low, high
    return bands


@functools.lru_cache(maxsize=256)
def plan_for(
    image_shape: tuple[int, ...],
    bank_shape: tuple[int, ...],
    window: Window,
    layout: Layout,
    asked: Form,
) -> Plan:
    (batch, sources, *size), (channels, depth, *kernel) = image_shape, bank_shape
    outputs = window.output_size(size, kernel)
    own, other = (size, outputs) if asked.is_reversed else (outputs, size)
    form = _completed(asked, layout, bank_shape, window, own[2])
    starts, entries = _row_entries(size, kernel, window, form.is_reversed)
    # These bits are NaN as floats, and -1 as integers.
    arrays = {"nothing": np.full(form.lanes, -1, np.int64), "zeros": np.zeros(form.lanes)}
    arrays |= {"starts": starts, "entries": entries}
    lines = own[0] * own[1]
    items, pixel_step = (batch * channels, 1) if form.is_planar else (batch, sources)
    parts, units_per_task = _division(form, bank_shape, window, own, other)
    if form.kind == SHARES:
        parts, units_per_task = 1, ceil_div(items, _MOST_TABLES_OF_SUMS)
    buffer_size = 0
    if form.is_buffered:
        arrays["bands"] = _bands(starts, entries, parts, other)
        pixels = max(np.diff(arrays["bands"]).max(), ceil_div(lines, parts) * own[2])
        buffer_size = ceil_div(pixels * channels, _TILE) * _TILE * np.dtype(form.dtype).itemsize
    sums_per_channel = depth * math.prod(kernel) + 1
    job = Job(
        **{name: array.ctypes.data for name, array in arrays.items()},
        one=1,
        buffer_size=buffer_size,
        tasks=ceil_div(items * parts, units_per_task),
        units=items * parts,
        units_per_task=units_per_task,
        parts=parts,
        lines=lines,
        width=own[2],
        other_width=other[2],
        other_pixels=math.prod(other),
        before=window.before[2] // (form.stride if form.is_reversed else 1),
        channels=channels,
        depth=depth,
        area=math.prod(kernel),
        sums_per_task=ceil_div(1 if form.is_planar else channels, form.lanes) * sums_per_channel,
        sums_per_channel=sums_per_channel,
        pixel_step=pixel_step,
        item_step=pixel_step * math.prod(other),
    )
    return Plan(job, form, (batch, channels, *own), arrays)


@functools.lru_cache(maxsize=256)
def layout_for(
    image_shape: tuple[int, ...],
    bank_shape: tuple[int, ...],
    window: Window,
    is_last: bool,
    trains: bool,
) -> Layout | None:
    """None if these workers cannot take the call, or the staged ones are quicker."""
    channels, depth, *kernel = bank_shape
    taps = math.prod(kernel)
    is_depthwise = depth == 1 and channels == image_shape[1] and taps <= _MOST_TAPS
    is_dense = depth == image_shape[1] > 1
    is_short = kernel[2] <= _WIDEST_PROBE and window.stride[2] <= _LONGEST_STRIDE
    has_vectors = channels >= FEWEST_CHANNELS and math.prod(image_shape) >= max(channels, 16)
    if not ((is_depthwise or is_dense) and is_short and has_vectors and taps):
        return None
    if is_last and (is_depthwise or channels >= _TILE):
        return Layout(False, True)
    is_small = is_depthwise and taps <= _FEW_TAPS
    is_strided = window.stride[2] > 1
    is_wide = image_shape[4] >= (_NARROW if channels >= _TILE else _TILE - 4)
    if is_small and is_wide and not is_strided and LOADS_UNDER_MASKS:
        return Layout(True, False) if trains or image_shape[4] < 64 else None
    # The staged workers find every pixel of a row, and drop those that a stride skips.
    is_cheaper = image_shape[4] < 24 or ((trains or is_strided) and (is_dense or is_small))
    if (channels < _TILE and not is_strided) or not is_cheaper:
        return None
    sizes = (image_shape[2:], window.output_size(image_shape[2:], kernel))
    return Layout(False, is_last, is_depthwise and min(map(math.prod, sizes)) >= _TILE)


def takes_bfloat16(layout: Layout, bank_shape: tuple[int, ...]) -> bool:
    """AVX2 cannot load it under a mask, and a dense layer would convert each pixel many times."""
    return bank_shape[1] == 1 and (REGISTER_BYTES == 64 or not layout.is_planar)


def execute(plan: Plan, reals: dict[str, float], tensors: dict[str, Tensor], **more: int) -> bool:
    """Tell whether all was usual."""
    job = Job.from_buffer_copy(plan.job)
    for name, value in (reals | more).items():
        setattr(job, name, value)
    for name, tensor in tensors.items():
        setattr(job, name, tensor.data_ptr())
    work = math.prod(plan.shape) * job.depth
    threads = min(torch.get_num_threads(), 1 + work // _VALUES_PER_THREAD)
    if job.buffer_size:
        _held, job.buffers = scratch_of(threads * BUFFERS * job.buffer_size)
    run(worker_from(unrolled, Job, plan.form), job, threads)
    return not job.unusual


class Tables(NamedTuple):
    """What the backward pass wants again."""

    # ``(2, taps, channels)``: the signed scales, and the heights.
    bank: Tensor
    layout: Layout
    is_half: bool

    @property
    def addresses(self) -> dict[str, int]:
        start = self.bank.data_ptr()
        return {"scales": start, "heights": start + self.bank.nbytes // 2}


def tables_for(like: Tensor, heights: Array, sign: int, M: float, layout: Layout) -> Tables | None:
    # Unlike NumPy's, torch's memory starts on a cache line.
    bank = like.new_empty(
        (2, heights.size // len(heights), len(heights)), dtype=working_dtype(like.dtype)
    )
    is_usual = fill_by_tap(bank.numpy(), heights, sign, M)
    return Tables(bank, layout, like.dtype == torch.bfloat16) if is_usual else None


def execute_backward(
    plan: Plan,
    layout: Layout,
    grad: Tensor,
    reals: dict[str, float],
    tensors: dict[str, Tensor],
    **addresses: int,
) -> tuple[Any, Array]:
    """The image's gradient; and float64 sums for each channel, of each tap and then of alpha."""
    job, form = plan.job, plan.form
    # The gradient of a sum is one number for all items, and need not be written out for each.
    item_axes = 1 + form.is_planar
    is_shared = not any(grad.stride()[:item_axes])
    flow = grad[(slice(1),) * item_axes] if is_shared else grad
    per_channel = job.sums_per_channel
    sums = grad.new_empty((job.tasks, job.sums_per_task // per_channel, per_channel, form.lanes))
    tensors |= {"grad": layout.taken(flow), "scratch": sums}
    if form.is_planar:
        sums = grad.new_empty((job.units // job.channels, job.channels, per_channel, 1))
        tensors["sums"] = sums
    if form.gives_both:
        tensors["to_image"] = layout.empty(
            grad, plan.shape, dtype=torch.bfloat16 if form.is_half else None
        )
    execute(plan, reals, tensors, grad_step=0 if is_shared else job.item_step, **addresses)
    to_image = layout.given_back(tensors["to_image"]) if form.gives_both else None
    return to_image, sums_by_channel(sums.numpy(), job.channels)
