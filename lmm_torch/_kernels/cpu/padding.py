"""Fill an image's margins from its own pixels, and fold their gradient back, in one pass each."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import border
from ..dispatch.recorded import by_reference, is_recorded
from ..memory import is_channels_last
from ..window import Window, ceil_div
from .launch import LOADS_UNDER_MASKS, REGISTER_BYTES, job_type, name_of, run
from .taps import Array
from .transposing import Layout
from .unrolling import INTEGER, Code, Value, Variable, bytes_of, vector_of, worker_from

_VALUES_PER_TASK = 1 << 15
_Job = job_type(
    "inner outer starts rows tasks lines_per_task all_lines inner_width outer_width depth "
    "inner_lines outer_lines before columns column_count",
    "",
)


def _move(source: Value, target: Value, count: Value, kind: Any, adds: bool) -> None:
    code, size = source.code, bytes_of(kind)
    for at in code.range(0, count, kind.count):
        mask = code.counting(kind.count) < (count - at).at_most(kind.count)
        values = (source + at * size).load(kind, mask)
        place = target + at * size
        place.store(values + place.load(kind, mask) if adds else values, mask)


def _row(code: Code, form: tuple[Any, ...], inner: Value, outer: Value, adds: bool) -> None:
    """Between a row of the image and one of the padded image, given by their numbers."""
    dtype, lanes, is_last, is_backward = form
    job, kind = code.job, vector_of(dtype, lanes)
    pixel = job.depth * bytes_of(kind)
    inner = job.inner + inner * job.inner_width * pixel
    outer = job.outer + outer * job.outer_width * pixel
    order = -1 if is_backward else 1
    source, target = (inner, outer + job.before * pixel)[::order]
    _move(source, target, job.inner_width * job.depth, kind, adds)
    for n in code.range(0, job.column_count):
        own, beyond = ((job.columns + n * 16 + at).load(INTEGER) for at in (0, 8))
        source, target = (inner + own * pixel, outer + beyond * pixel)[::order]
        if is_last:
            _move(source, target, job.depth, kind, is_backward)
        else:
            value = source.load(kind.element)
            target.store(value + target.load(kind.element) if is_backward else value)


def _pad(code: Code, form: tuple[Any, ...]) -> None:
    """Each row of the image goes to, or comes from, all the padded rows that show it."""
    job, is_backward = code.job, form[-1]
    for task in code.tasks():
        first = task * job.lines_per_task
        item, line = Variable(first // job.inner_lines), Variable(first % job.inner_lines)
        for inner in code.range(first, (first + job.lines_per_task).at_most(job.all_lines)):
            start, stop = ((job.starts + (line.value + n) * 8).load(INTEGER) for n in (0, 1))
            for bounds, adds in (((start, start + 1), False), ((start + 1, stop), is_backward)):
                for entry in code.range(*bounds):
                    outer = item.value * job.outer_lines + (job.rows + entry * 8).load(INTEGER)
                    _row(code, form, inner, outer, adds)
            is_within = line.value + 1 < job.inner_lines
            item.value = item.value.where(is_within, item.value + 1)
            line.value = (line.value + 1).where(is_within, 0)


@functools.lru_cache(maxsize=64)
def _template(
    shape: torch.Size, window: Window, mode: str, is_last: bool
) -> tuple[Any, tuple[int, ...], dict[str, Array]]:
    """A job, the padded shape, and the arrays that the job points into."""
    batch, channels, *size = shape
    sources = [
        border.fold(torch.arange(-before, length + after, device="cpu"), length, mode).numpy()
        for before, length, after in zip(window.before, size, window.after, strict=True)
    ]
    lines = (sources[0][:, None] * size[1] + sources[1]).ravel()
    rows = np.argsort(lines, kind="stable")
    inner_lines = size[0] * size[1]
    beyond = np.delete(np.arange(len(sources[2])), np.arange(size[2]) + window.before[2])
    arrays = {
        "rows": rows,
        "starts": np.searchsorted(lines[rows], np.arange(inner_lines + 1)),
        "columns": np.stack([sources[2][beyond], beyond], 1),
    }
    depth = channels if is_last else 1
    all_lines = batch * channels // depth * inner_lines
    lines_per_task = ceil_div(_VALUES_PER_TASK, size[2] * depth)
    job = _Job(
        **{name: array.ctypes.data for name, array in arrays.items()},
        tasks=ceil_div(all_lines, lines_per_task),
        lines_per_task=lines_per_task,
        all_lines=all_lines,
        inner_lines=inner_lines,
        outer_lines=len(lines),
        inner_width=size[2],
        outer_width=len(sources[2]),
        depth=depth,
        before=window.before[2],
        column_count=len(beyond),
    )
    return job, (batch, channels, *map(len, sources)), arrays


def _across(
    given: Tensor, shape: torch.Size, window: Window, mode: str, is_backward: bool
) -> Tensor:
    """From an image of that shape to the padded one, or backward from its gradient."""
    is_last = is_channels_last(given)
    template, padded, _held = _template(shape, window, mode, is_last)
    layout = Layout(not is_last, is_last)
    given = layout.taken(given)
    found = layout.empty(given, shape if is_backward else padded)
    job = _Job.from_buffer_copy(template)
    job.inner, job.outer = (given.data_ptr(), found.data_ptr())[:: -1 if is_backward else 1]
    form = (name_of(given.dtype), REGISTER_BYTES // given.itemsize, is_last, is_backward)
    run(worker_from(_pad, _Job, form), job, min(torch.get_num_threads(), job.tasks))
    return found


class _FoldedOut(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, window: Window, mode: str) -> Tensor:
        ctx.settings = image.shape, window, mode
        return _across(image, image.shape, window, mode, False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        shape, window, mode = ctx.settings
        if is_recorded(grad):
            # It is linear, so any image does.
            image = torch.zeros(shape, dtype=grad.dtype, device="cpu")
            return (
                *by_reference(border.folded_out.reference, grad, [image], window, mode),
                None,
                None,
            )
        return _across(grad, shape, window, mode, True), None, None


@border.folded_out.kernel("cpu")
def folded_out(image: Tensor, window: Window, mode: str) -> Tensor:
    if image.dtype in (torch.float32, torch.float64) and image.numel() and LOADS_UNDER_MASKS:
        return _FoldedOut.apply(image, window, mode)
    return border.folded_out.reference(image, window, mode)
