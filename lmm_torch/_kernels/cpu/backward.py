"""The backward worker: add each output's gradient to the pixel and the tap it came from.

A task owns either one group of one image or one probe, so no two threads write the same number,
and the sums come out the same whatever the number of threads.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..memory import empty
from ..window import Window
from .launch import compile_worker, inlined, job_type, per_axis, run
from .vectors import Pointer, advance, pointer, take_ticket

_OUTPUTS_PER_THREAD = 10_000
# Neighbours often choose one tap. Separate sums keep them from waiting for each other.
_SUMS = 4

_Job = job_type(
    integers="grad index offsets to_image to_bank batch planes channels fan_out taps plane_size",
    triples="outputs step",
)


@inlined
def _to_row(
    row: Pointer, step: int, offsets: Pointer, grad: Pointer, index: Pointer, width: int
) -> None:
    """Walk the quarters of a row side by side, since neighbours often choose one pixel."""
    quarter = width // _SUMS
    for start in range(quarter):
        for lane in range(_SUMS):
            x = lane * quarter + start
            if index[x] >= 0:
                row[x * step + offsets[index[x]]] += grad[x]
    for x in range(_SUMS * quarter, width):
        if index[x] >= 0:
            row[x * step + offsets[index[x]]] += grad[x]


@inlined
def _to_image(job: Any, plane: int, grad: Pointer, index: Pointer, target: Pointer) -> None:
    offsets = pointer(job.offsets, np.int64(0))
    width, step = job.outputs_x, job.step_x
    for pixel in range(job.plane_size):
        target[pixel] = 0
    at = plane * job.fan_out * job.outputs_z * job.outputs_y * width
    for _ in range(job.fan_out):
        for z in range(job.outputs_z):
            for y in range(job.outputs_y):
                row = advance(target, z * job.step_z + y * job.step_y)
                _to_row(row, step, offsets, advance(grad, at), advance(index, at), width)
                at += width


@inlined
def _to_probe(job: Any, channel: int, grad: Pointer, index: Pointer) -> None:
    # Outputs with no source have index -1, and fall into a first slot that is thrown away.
    sums = advance(pointer(job.to_bank, np.float64(0)), (channel * (job.taps + 1) + 1) * _SUMS)
    outputs = job.outputs_z * job.outputs_y * job.outputs_x
    for sample in range(job.batch):
        start = (sample * job.channels + channel) * outputs
        rest = start + outputs % _SUMS
        for at in range(start, rest):
            sums[index[at] * _SUMS] += grad[at]
        for at in range(rest, start + outputs, _SUMS):
            for lane in range(_SUMS):
                sums[index[at + lane] * _SUMS + lane] += grad[at + lane]


@functools.cache
def _worker_for(dtype: str) -> Any:
    zero = np.dtype(dtype).type(0)

    def worker(job: Any) -> None:
        grad, index = pointer(job.grad, zero), pointer(job.index, np.int32(0))
        while True:
            task = take_ticket(pointer(job.counters, np.int64(0)))
            if task >= job.channels + job.planes:
                return
            if task < job.channels:
                _to_probe(job, task, grad, index)
            else:
                plane = task - job.channels
                target = advance(pointer(job.to_image, zero), plane * job.plane_size)
                _to_image(job, plane, grad, index, target)

    return compile_worker(worker, _Job, f"backward_{dtype}")


@functools.lru_cache(maxsize=64)
def _tap_offsets(size: tuple[int, ...], probe: tuple[int, ...], window: Window) -> Any:
    """How far each tap's pixel lies from its output's corner, in a flattened group of channels."""
    channel, *position = np.indices(probe, np.int64).reshape(4, -1)
    offsets = channel
    for axis in range(3):
        offsets = offsets * size[axis] + position[axis] * window.rate[axis] - window.before[axis]
    return offsets


def scatter(
    grad: Tensor,
    index: Tensor,
    image_shape: Sequence[int],
    bank_shape: Sequence[int],
    window: Window,
    sign: int,
) -> tuple[Tensor, Tensor]:
    """As ``reference.scatter``."""
    grad, index = grad.contiguous(), index.contiguous()
    (batch, channels, *size), (outputs, *probe) = image_shape, bank_shape
    groups, taps = channels // probe[0], math.prod(probe)
    offsets = _tap_offsets(tuple(size), tuple(probe), window)
    to_image, sums = empty(grad, image_shape), np.zeros((outputs, taps + 1, _SUMS))
    step = [window.stride[axis] * math.prod(size[axis + 1 :]) for axis in range(3)]
    job = _Job(
        grad=grad.data_ptr(),
        index=index.data_ptr(),
        offsets=offsets.ctypes.data,
        to_image=to_image.data_ptr(),
        to_bank=sums.ctypes.data,
        batch=batch,
        planes=batch * groups,
        channels=outputs,
        fan_out=outputs // groups,
        taps=taps,
        plane_size=probe[0] * math.prod(size),
        **per_axis(outputs=grad.shape[2:], step=step),
    )
    threads = min(torch.get_num_threads(), 1 + grad.numel() // _OUTPUTS_PER_THREAD)
    run(_worker_for(str(grad.dtype).removeprefix("torch.")), job, threads)
    to_bank = torch.from_numpy(sums[:, 1:].sum(2) * sign)
    return to_image, to_bank.to(grad.dtype).view(bank_shape)
