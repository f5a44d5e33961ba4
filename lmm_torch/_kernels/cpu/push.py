"""A backward worker that adds each output's gradient to the pixel and the tap it came from.

Its cost does not depend on the probe. A task owns either a band of one group of one image, or one
probe, so no two threads write the same number, and the sums repeat at any number of threads.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..memory import dense, empty
from ..window import Window
from .launch import compile_worker, inlined, job_type, name_of, per_axis, run, scratch_of
from .taps import Array
from .tasks import next_task, thread_number
from .vectors import Pointer, advance, pointer

_OUTPUTS_PER_THREAD = 10_000
# Neighbours often choose one tap. Separate sums keep them from waiting for each other.
_SUMS = 4

_Job = job_type(
    integers="""
        grad index earlier offsets image scales to_image to_bank scratch scratch_size
        batch groups bands probes channels fan_out taps sums plane_size nearest furthest
    """,
    triples="outputs step",
    reals="per_level",
)


@inlined
def _to_pixel(band: Any, row: int, tap: int, flow: float, is_grey: bool) -> None:
    target, offsets, scales, start, stop = band
    if tap >= 0 and np.uint64(row + offsets[tap] - start) < np.uint64(stop - start):
        if is_grey:
            flow *= scales[tap]
        target[row + offsets[tap]] += flow


@inlined
def _to_image(job: Any, task: int, grad: Pointer, index: Pointer, is_grey: bool) -> None:
    """Walk the quarters of a row side by side, since neighbours often choose one pixel."""
    (plane, band), offsets = divmod(task, job.bands), pointer(job.offsets, np.int64(0))
    target = advance(pointer(job.to_image, grad[0]), plane * job.plane_size)
    start, stop = job.plane_size * band // job.bands, job.plane_size * (band + 1) // job.bands
    width, step, quarter = job.outputs_x, job.step_x, job.outputs_x // _SUMS
    for pixel in range(start, stop):
        target[pixel] = 0
    at = plane * job.fan_out * job.outputs_z * job.outputs_y * width
    for member in range(job.fan_out):
        channel = plane % job.groups * job.fan_out + member
        scales = advance(pointer(job.scales, grad[0]), channel * job.taps)
        owned = (target, offsets, scales, start, stop)
        for z in range(job.outputs_z):
            for y in range(job.outputs_y):
                row = z * job.step_z + y * job.step_y
                if row + job.nearest < stop and row + width * step + job.furthest >= start:
                    for first in range(quarter):
                        for lane in range(_SUMS):
                            x = lane * quarter + first
                            _to_pixel(owned, row + x * step, index[at + x], grad[at + x], is_grey)
                    for x in range(_SUMS * quarter, width):
                        _to_pixel(owned, row + x * step, index[at + x], grad[at + x], is_grey)
                at += width


@inlined
def _to_probe(
    job: Any,
    channel: int,
    grad: Pointer,
    index: Pointer,
    sums: Pointer,
    is_grey: bool,
    is_chained: bool,
) -> None:
    for at in range(job.sums * _SUMS):
        sums[at] = 0
    offsets, width, step = pointer(job.offsets, np.int64(0)), job.outputs_x, job.step_x
    per_level, taps = job.per_level, job.taps
    for sample in range(job.batch):
        plane = (sample * job.groups + channel // job.fan_out) * job.plane_size
        at = (sample * job.channels + channel) * job.outputs_z * job.outputs_y * width
        for z in range(job.outputs_z):
            for y in range(job.outputs_y):
                start = plane + z * job.step_z + y * job.step_y
                row = advance(pointer(job.image, grad[0]), start)
                earlier = advance(pointer(job.earlier, index[0]), start)
                for x in range(width):
                    tap, flow = np.int64(index[at + x]), np.float64(grad[at + x])
                    if tap >= 0:
                        if is_grey:
                            flow *= 1 + row[x * step + offsets[tap]] * per_level
                        before = earlier[x + offsets[tap]] if is_chained else -1
                        sums[tap * _SUMS + (x & (_SUMS - 1))] += flow
                        if before >= 0:
                            sums[(taps + before) * _SUMS + (x & (_SUMS - 1))] += flow
                at += width
    to_bank = advance(pointer(job.to_bank, np.float64(0)), channel * job.sums)
    for number in range(job.sums):
        to_bank[number] = 0
        for lane in range(_SUMS):
            to_bank[number] += sums[number * _SUMS + lane]


@functools.cache
def _worker_for(dtype: str, is_grey: bool, is_chained: bool) -> Any:
    zero = np.dtype(dtype).type(0)

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        grad, index = pointer(job.grad, zero), pointer(job.index, np.int32(0))
        tasks = job.probes + job.batch * job.groups * job.bands
        sums = pointer(job.scratch + thread * job.scratch_size, np.float64(0))
        while True:
            task = next_task(job.counters, tasks, thread)
            if task >= tasks:
                break
            if task < job.probes:
                _to_probe(job, task, grad, index, sums, is_grey, is_chained)
            elif not is_chained:
                _to_image(job, task - job.probes, grad, index, is_grey)

    return compile_worker(worker, _Job, f"push_{dtype}_{is_grey}_{is_chained}")


@functools.lru_cache(maxsize=64)
def _template(
    image_shape: tuple[int, ...], bank_shape: tuple[int, ...], window: Window
) -> tuple[Any, Array]:
    """A job, and how far each tap's pixel lies from its output's corner in a flattened group."""
    (batch, channels, *size), (outputs, *probe) = image_shape, bank_shape
    offsets, *position = np.indices(probe, np.int64).reshape(4, -1)
    for axis in range(3):
        offsets = offsets * size[axis] + position[axis] * window.rate[axis] - window.before[axis]
    step = [window.stride[axis] * math.prod(size[axis + 1 :]) for axis in range(3)]
    job = _Job(
        offsets=offsets.ctypes.data,
        batch=batch,
        groups=channels // probe[0],
        channels=outputs,
        fan_out=outputs * probe[0] // channels,
        taps=len(offsets),
        plane_size=probe[0] * math.prod(size),
        nearest=offsets.min(),
        furthest=offsets.max(),
        **per_axis(outputs=window.output_size(size, probe[1:]), step=step),
    )
    return job, offsets


def push(
    grad: Tensor,
    index: Tensor,
    image: Tensor | None,
    scales: Array,
    image_shape: Sequence[int],
    window: Window,
    needs: tuple[bool, bool],
    M: float,
    earlier: Tensor | None = None,
) -> tuple[Tensor | None, Array]:
    """The image's gradient and each tap's sum, as needed. ``image`` is given if ``M`` is finite.

    ``earlier`` is the index of a selection, by as many taps, that made the image. Each channel then
    has its sums too, after its own. The stride must be 1.
    """
    template, _offsets = _template(tuple(image_shape), scales.shape, window)
    job, grad, index = _Job.from_buffer_copy(template), dense(grad), index.contiguous()
    image = None if image is None else dense(image)
    to_image: Tensor | None = None
    threads = min(torch.get_num_threads(), 1 + grad.numel() // _OUTPUTS_PER_THREAD)
    sums = np.empty(scales.shape if earlier is None else (job.channels, 2, *scales.shape[1:]))
    job.probes, job.sums = job.channels if needs[1] else 0, sums.size // job.channels
    # Whole cache lines, and one between two threads' sums.
    job.scratch_size = (job.sums * _SUMS // 8 + 2) * 64
    if earlier is not None:
        earlier = earlier.contiguous()
        job.earlier = earlier.data_ptr()
    job.grad, job.index, job.per_level = grad.data_ptr(), index.data_ptr(), -1 / M
    job.scales, job.to_bank = scales.ctypes.data, sums.ctypes.data
    _held, job.scratch = scratch_of(threads * job.scratch_size)
    if image is not None:
        job.image = image.data_ptr()
    if needs[0]:
        to_image = empty(grad, image_shape)
        job.to_image = to_image.data_ptr()
        job.bands = max((threads - job.probes) // max(job.batch * job.groups, 1), 1)
    run(_worker_for(name_of(grad.dtype), image is not None, earlier is not None), job, threads)
    return to_image, sums
