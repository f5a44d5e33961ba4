"""Layers with short probes, by unrolled workers: depthwise, summed, and dense ones forward.

Nothing is staged, and a depthwise index is one byte. Channels-last maps have a channel in each
lane, and others a pixel, or are transposed if that is quicker. ``steps.py`` has the workers.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..memory import empty
from ..terms import Selection
from ..window import Window, ceil_div
from .heights import fill_by_tap, sums_by_channel
from .launch import REGISTER_BYTES, name_of, run
from .reach import reach_tables
from .runs import Form, Job
from .steps import HARD, MEAN, SHARES, SOFT, STATES, SUM, unrolled
from .taps import Array
from .transposing import channels_first, channels_last, empty_last
from .unrolling import worker_from

_FEWEST_CHANNELS = 8
# A depthwise tap's number is a byte, and a longer row of taps would be slow to compile.
_MOST_TAPS = 127
_WIDEST_PROBE = 15
_LONGEST_STRIDE = 8
_RUN = 4
# Rows narrower than this leave most lanes empty.
_NARROW = 12
# Beyond so many taps, the staged workers and ``push`` are the quicker on wide rows.
_FEW_TAPS = 25
_LOADS_UNDER_MASKS = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
_VALUES_PER_TASK = 50_000
# A task's sums are float32.
_MOST_SUMMED = 4096
_MOST_TABLES_OF_SUMS = 32
_VALUES_PER_THREAD = 30_000
_NO_INDEX = torch.empty(0, dtype=torch.int8, device="cpu")


class _Plan(NamedTuple):
    job: Any
    form: Form
    # Of its own side, with five axes.
    shape: tuple[int, ...]
    # The job points into these.
    arrays: dict[str, Array]


def _row_entries(size: Sequence[int], kernel: Sequence[int], window: Window, backward: bool) -> Any:
    """Where each row's entries start; and those, of the other side's row and the first tap."""
    tables = reach_tables(tuple(size), tuple(kernel), window, backward)
    rows = tables[0][:, None, :, None] + tables[1][None, :, None, :]
    rows = rows.reshape(-1, kernel[0] * kernel[1])
    lines, taps = np.nonzero(rows >= 0)
    # One more, so that there is always a first.
    entries = np.concatenate([np.stack([rows[lines, taps], taps * kernel[2]], 1), [[0, 0]]])
    return np.searchsorted(lines, np.arange(len(rows) + 1)).astype(np.int64), entries.astype(
        np.int64
    )


@functools.lru_cache(maxsize=256)
def _plan(
    image_shape: tuple[int, ...],
    bank_shape: tuple[int, ...],
    window: Window,
    dtype: torch.dtype,
    is_planar: bool,
    kind: str,
    backward: bool,
    *rest: Any,
) -> _Plan:
    """``rest`` is the last three fields of a ``Form``."""
    (batch, sources, *size), (channels, depth, *kernel) = image_shape, bank_shape
    outputs = window.output_size(size, kernel)
    own, other = (size, outputs) if backward else (outputs, size)
    lanes = REGISTER_BYTES // dtype.itemsize
    stride = window.stride[2] if backward else 1
    before, phase = divmod(window.before[2], stride)
    if is_planar:
        length = min(ceil_div(own[2], lanes), _RUN if kind == HARD else 2)
    else:
        lanes = min(lanes, 1 << channels.bit_length() >> 1)
        # A last vector that overlaps would pass its gradients on twice.
        lanes = math.gcd(lanes, channels) if kind == SHARES else lanes
        length = stride * ceil_div(_RUN, stride)
        if (
            kind in (HARD, SUM, SHARES)
            and REGISTER_BYTES == 64
            and window.stride[2] == 1
            and own[2] >= 7
        ):
            # There are registers for more, and the maps of ImageNet's nets are multiples of 7.
            length = 8 if own[2] % 7 else 7
    geometry = (is_planar, length, kernel[2], window.stride[2], window.rate[2], phase, depth > 1)
    form = Form(kind, backward, name_of(dtype), lanes, *geometry, *rest)
    arrays = dict(
        zip(("starts", "entries"), _row_entries(size, kernel, window, backward), strict=True)
    )
    arrays["nans"] = np.full(lanes, np.nan, form.dtype)
    arrays["zeros"] = np.zeros(lanes, form.dtype)
    arrays["no_taps"] = np.full(lanes, -1, np.int8)
    lines = own[0] * own[1]
    items, pixel_step = (batch * channels, 1) if is_planar else (batch, sources)
    values_per_pixel = 1 if is_planar else channels * depth
    most = _MOST_SUMMED * form.pixels_per_vector
    pixels_per_task = min(ceil_div(_VALUES_PER_TASK, values_per_pixel), most)
    parts = min(ceil_div(lines * own[2], pixels_per_task), lines)
    lines_per_part = ceil_div(lines, parts)
    units_per_task = max(pixels_per_task // (lines_per_part * own[2]), 1)
    if kind == SHARES:
        parts, lines_per_part, units_per_task = 1, lines, ceil_div(items, _MOST_TABLES_OF_SUMS)
    sums_per_channel = depth * math.prod(kernel) + 1
    job = Job(
        **{name: array.ctypes.data for name, array in arrays.items()},
        tasks=ceil_div(items * parts, units_per_task),
        units=items * parts,
        units_per_task=units_per_task,
        parts=parts,
        lines=lines,
        lines_per_part=lines_per_part,
        width=own[2],
        other_width=other[2],
        before=before,
        channels=channels,
        depth=depth,
        area=math.prod(kernel),
        sums_per_task=ceil_div(1 if is_planar else channels, lanes) * sums_per_channel,
        sums_per_channel=sums_per_channel,
        pixel_step=pixel_step,
        item_step=pixel_step * math.prod(other),
    )
    return _Plan(job, form, (batch, channels, *own), arrays)


class Layout(NamedTuple):
    is_planar: bool
    # The caller's maps are channels-last.
    is_last: bool

    def taken(self, maps: Tensor, axes: int = 3) -> Tensor:
        return channels_first(maps, axes) if self.is_planar else channels_last(maps, axes)

    def empty(
        self, like: Tensor, shape: tuple[int, ...], axes: int = 3, dtype: Any = None
    ) -> Tensor:
        return empty(like, shape, dtype) if self.is_planar else empty_last(like, shape, axes, dtype)

    def given_back(self, maps: Tensor, axes: int = 3) -> Tensor:
        return maps if self.is_planar or self.is_last else channels_first(maps, axes)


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
    has_vectors = channels >= _FEWEST_CHANNELS and math.prod(image_shape) >= max(channels, 16)
    if not ((is_depthwise or is_dense) and is_short and has_vectors and taps):
        return None
    if is_depthwise and is_last:
        return Layout(False, True)
    is_wide = image_shape[4] >= _NARROW
    is_small = is_depthwise and taps <= _FEW_TAPS
    if is_small and is_wide and window.stride[2] == 1 and _LOADS_UNDER_MASKS:
        return Layout(True, False) if trains or image_shape[4] < 64 else None
    is_cheaper = image_shape[4] < 2 * _NARROW or (trains and (is_dense or is_small))
    return Layout(False, is_last) if channels >= 16 and is_cheaper else None


def _run(plan: _Plan, reals: dict[str, float], tensors: dict[str, Tensor], **more: int) -> bool:
    """Tell whether all was usual."""
    job = Job.from_buffer_copy(plan.job)
    for name, value in (reals | more).items():
        setattr(job, name, value)
    for name, tensor in tensors.items():
        setattr(job, name, tensor.data_ptr())
    work = math.prod(plan.shape) * job.depth
    threads = min(torch.get_num_threads(), 1 + work // _VALUES_PER_THREAD)
    run(worker_from(unrolled, Job, plan.form), job, threads)
    return not job.unusual


class Tables(NamedTuple):
    """What the backward pass wants again."""

    # ``(2, taps, channels)``: the signed scales, and the heights.
    bank: Tensor
    layout: Layout

    @property
    def addresses(self) -> dict[str, int]:
        start = self.bank.data_ptr()
        return {"scales": start, "heights": start + self.bank.nbytes // 2}


def _by_tap(like: Tensor, heights: Array, sign: int, M: float, layout: Layout) -> Tables | None:
    # Unlike NumPy's, torch's memory starts on a cache line.
    bank = like.new_empty((2, heights.size // len(heights), len(heights)))
    return Tables(bank, layout) if fill_by_tap(bank.numpy(), heights, sign, M) else None


def select(
    image: Tensor, heights: Array, selection: Selection, with_index: bool
) -> tuple[Tensor, Tensor, Tables] | None:
    """The values and the index. None also if a pixel is black or not finite, or a probe unusual."""
    image_shape, bank_shape, result_shape, axes, window, sign, _, border, M, _ = selection
    if border.mode != "ignore" or bank_shape[0] < _FEWEST_CHANNELS:
        return None
    is_last = image.stride(1 if image.dim() == 5 else -axes - 1) == 1
    layout = layout_for(image_shape, bank_shape, window, is_last, with_index)
    tables = layout and _by_tap(image, heights, sign, M, layout)
    if layout is None or tables is None:
        return None
    form = (layout.is_planar, HARD, False, sign, M != math.inf, with_index)
    plan = _plan(image_shape, bank_shape, window, image.dtype, *form)
    values = layout.empty(image, result_shape, axes)
    index_type = getattr(torch, plan.form.index_type)
    index = layout.empty(image, plan.shape, dtype=index_type) if with_index else _NO_INDEX
    tensors = {"image": layout.taken(image, axes), "values": values, "index": index}
    if not _run(plan, {"ceiling": M}, tensors, **tables.addresses):
        return None
    return layout.given_back(values, axes), index, tables


def _backward(
    plan: _Plan,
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
        tensors["to_image"] = layout.empty(grad, plan.shape)
    _run(plan, reals, tensors, grad_step=0 if is_shared else job.item_step, **addresses)
    to_image = layout.given_back(tensors["to_image"]) if form.gives_both else None
    return to_image, sums_by_channel(sums.numpy(), job.channels)


def collect(
    grad: Tensor,
    index: Tensor,
    image: Tensor | None,
    tables: Tables,
    selection: Selection,
    wants_image: bool,
) -> tuple[Tensor | None, Array]:
    """As ``push``, for a depthwise index of this module's ``select``."""
    image_shape, bank_shape, _, _, window, sign, _, _, M, _ = selection
    layout = tables.layout
    form = (layout.is_planar, HARD, True, sign, image is not None, wants_image)
    plan = _plan(image_shape, bank_shape, window, grad.dtype, *form)
    # Hooks on saved tensors may have laid the index out anew.
    tensors = {"index": layout.taken(index)}
    if image is not None:
        tensors["image"] = layout.taken(image)
    to_image, sums = _backward(plan, layout, grad, {"ceiling": M}, tensors, **tables.addresses)
    return to_image, sums[:, :-1].reshape(bank_shape)


def _summing_plan(selection: Selection, dtype: torch.dtype, kind: str) -> _Plan:
    sizes = (selection.image_shape, selection.bank_shape, selection.window)
    return _plan(*sizes, dtype, False, kind, False, selection.sign, False, False)


def add_up(image: Tensor, bank: Tensor, selection: Selection) -> tuple[Tensor, Tables] | None:
    """The sum of a dense layer's selections from each input channel, or None as ``select``."""
    image_shape, bank_shape, result_shape, axes, window, sign, *_ = selection
    if selection.border.mode != "ignore" or bank_shape[1] == 1 or bank_shape[0] % _FEWEST_CHANNELS:
        return None
    layout = layout_for(image_shape, bank_shape, window, image.stride(-axes - 1) == 1, True)
    tables = layout and _by_tap(image, bank.numpy(), sign, math.inf, layout)
    if layout is None or tables is None:
        return None
    tensors = {
        "image": layout.taken(image, axes),
        "values": layout.empty(image, result_shape, axes),
    }
    if not _run(
        _summing_plan(selection, image.dtype, SUM),
        {"ceiling": math.inf},
        tensors,
        **tables.addresses,
    ):
        return None
    return layout.given_back(tensors["values"], axes), tables


def share_out(
    grad: Tensor, image: Tensor, tables: Tables, selection: Selection
) -> tuple[Tensor, Tensor]:
    """The gradients of ``add_up``'s image and bank."""
    plan = _summing_plan(selection, grad.dtype, SHARES)
    job, lanes, layout, axes = plan.job, plan.form.lanes, tables.layout, selection.axes
    sums = grad.new_empty((job.tasks, job.channels // lanes, job.sums_per_channel, lanes))
    to_image = layout.empty(image, image.shape, axes).zero_()
    tensors = {"image": layout.taken(image, axes), "grad": layout.taken(grad, axes)}
    _run(plan, {}, tensors | {"to_image": to_image, "scratch": sums}, **tables.addresses)
    to_bank = selection.sign * sums_by_channel(sums.numpy(), job.channels)[:, :-1]
    return layout.given_back(to_image, axes), torch.from_numpy(to_bank).to(grad.dtype).view(
        selection.bank_shape
    )


def _smooth_plan(
    image: Tensor, bank: Tensor, window: Window, kind: str, backward: bool, sign: int
) -> Any:
    """The plan and the layout for a temperature or a weighted mean, in five axes; or None."""
    layout = layout_for(image.shape, bank.shape, window, image.stride(1) == 1, True)
    if layout is None or bank.shape[1] > 1:
        return None
    form = (layout.is_planar, kind, backward, sign, False, True)
    return _plan(image.shape, bank.shape, window, image.dtype, *form), layout


def _smoothed(
    plan: _Plan, layout: Layout, image: Tensor, reals: dict[str, float], **tables: Tensor
) -> tuple[Tensor, Tensor] | None:
    names = STATES[plan.form.kind]
    batch, *rest = plan.shape
    state = layout.empty(image, (len(names) * batch, *rest)).unflatten(0, (-1, batch))
    values = layout.empty(image, plan.shape)
    tensors = dict(zip(names, state, strict=True), image=layout.taken(image), values=values)
    is_usual = _run(plan, {"ceiling": math.inf, **reals}, tensors | tables)
    return (layout.given_back(values), state) if is_usual else None


def _recorded(plan: _Plan, layout: Layout, image: Tensor, state: Tensor) -> dict[str, Tensor]:
    states = map(layout.taken, state)
    return dict(zip(STATES[plan.form.kind], states, strict=True), image=layout.taken(image))


def _soft_plan(image: Tensor, bank: Tensor, window: Window, backward: bool, sign: int) -> Any:
    """As ``_smooth_plan``, and then the heights by tap."""
    found = _smooth_plan(image, bank, window, SOFT, backward, sign)
    tables = found and _by_tap(image, bank.numpy(force=True), sign, math.inf, found[1])
    return None if tables is None else (*found, tables.bank[1])


def soften(
    image: Tensor, bank: Tensor, window: Window, sign: int, coldness: float
) -> tuple[Tensor, Tensor] | None:
    """As the primitive. None also if a pixel or a probe is unusual."""
    found = _soft_plan(image, bank, window, False, sign)
    if found is None:
        return None
    plan, layout, heights = found
    return _smoothed(plan, layout, image, {"coldness": coldness}, heights=heights)


def spread(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    window: Window,
    sign: int,
    coldness: float,
) -> tuple[Tensor, Array] | None:
    """The gradient of the image and each tap's sum, or None."""
    found = _soft_plan(image, bank, window, True, sign)
    if found is None:
        return None
    plan, layout, heights = found
    tensors = _recorded(plan, layout, image, state) | {"heights": heights}
    to_image, sums = _backward(plan, layout, grad, {"coldness": coldness}, tensors)
    return to_image, sums[:, :-1].reshape(bank.shape)


def _for_a_mean(bank: Tensor, alpha: Tensor) -> dict[str, Tensor]:
    # Whatever the sign of alpha, a NaN term has no weight.
    heights = bank.detach().flatten(1).T.contiguous().nan_to_num(math.nan, math.nan, math.nan)
    return {"heights": heights, "alphas": alpha.contiguous()}


def average(
    image: Tensor, bank: Tensor, alpha: Tensor, window: Window
) -> tuple[Tensor, Tensor] | None:
    """The weighted means and their state. None also if a pixel is not finite, or a window empty."""
    found = _smooth_plan(image, bank, window, MEAN, False, 1)
    return found and _smoothed(found[0], found[1], image, {}, **_for_a_mean(bank, alpha))


def apportion(
    grad: Tensor, image: Tensor, bank: Tensor, alpha: Tensor, state: Tensor, window: Window
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of ``average``'s three operands."""
    plan, layout = _smooth_plan(image, bank, window, MEAN, True, 1)
    tensors = _recorded(plan, layout, image, state) | _for_a_mean(bank, alpha)
    to_image, sums = _backward(plan, layout, grad, {}, tensors)
    found = torch.from_numpy(sums).to(grad.dtype)
    return to_image, found[:, :-1].reshape(bank.shape), found[:, -1]
