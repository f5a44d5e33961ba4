"""Reconstruction in which each pixel is settled once, however the paths wind.

Two sweeps do most of the work. What is left spreads from the highest level downwards: pixels that
reach the current level go on a stack, and only those that can still raise another go on a heap.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import reconstruction
from ..memory import empty
from ..window import Window
from .launch import compile_worker, inlined, job_type, name_of, run
from .vectors import Pointer, pointer

_INDEX = (1 << 32) - 1
_Job = job_type(
    integers="front limit offsets points earlier start stop stack levels places", triples=""
)


@inlined
def _sweep(front: Pointer, limit: Pointer, pixels: Any, offsets: Pointer, taps: Any) -> None:
    for at in pixels:
        level = front[at]
        for tap in taps:
            level = max(level, front[at + offsets[tap]])
        front[at] = min(level, limit[at])


@inlined
def _can_raise(front: Pointer, limit: Pointer, at: int, offsets: Pointer, points: int) -> bool:
    found = False
    for tap in range(points):
        other = at - offsets[tap]
        found |= front[other] < min(front[at], limit[other])
    return found


@inlined
def _push(levels: Pointer, places: Pointer, slot: int, level: Any, place: int) -> None:
    while slot and levels[(slot - 1) >> 1] < level:
        parent = (slot - 1) >> 1
        levels[slot], places[slot], slot = levels[parent], places[parent], parent
    levels[slot], places[slot] = level, place


@inlined
def _pop(levels: Pointer, places: Pointer, last: int) -> None:
    """Sink the gap at the top to a leaf, and put the last entry there."""
    slot = 0
    while 2 * slot + 1 < last:
        child = 2 * slot + 1 + (levels[2 * slot + 2] > levels[2 * slot + 1])
        levels[slot], places[slot], slot = levels[child], places[child], child
    _push(levels, places, slot, levels[last], places[last])


@functools.cache
def _worker_for(dtype: str) -> Any:
    zero = np.dtype(dtype).type(0)

    def worker(job: Any) -> None:
        front, limit, levels = (
            pointer(job.front, zero),
            pointer(job.limit, zero),
            pointer(job.levels, zero),
        )
        offsets, stack = pointer(job.offsets, np.int64(0)), pointer(job.stack, np.int64(0))
        places, points, waiting = pointer(job.places, np.int64(0)), job.points, 0
        _sweep(front, limit, range(job.start, job.stop), offsets, range(job.earlier))
        _sweep(
            front,
            limit,
            range(job.stop - 1, job.start - 1, -1),
            offsets,
            range(job.earlier, points),
        )
        for at in range(job.start, job.stop):
            if _can_raise(front, limit, at, offsets, job.earlier):
                _push(levels, places, waiting, front[at], at)
                waiting += 1
        while waiting:
            level, stack[0], waiting = levels[0], places[0], waiting - 1
            _pop(levels, places, waiting)
            # The stack grows from one end of its memory, and pixels held lower from the other.
            height, held = np.int64(front[stack[0]] == level), job.stop
            while height:
                height -= 1
                at = stack[height]
                for tap in range(points):
                    other = at - offsets[tap]
                    if front[other] < min(level, limit[other]):
                        front[other] = min(level, limit[other])
                        stack[height], stack[held] = other, other
                        height, held = (
                            height + (limit[other] >= level),
                            held - (limit[other] < level),
                        )
            for slot in range(held + 1, job.stop + 1):
                if _can_raise(front, limit, stack[slot], offsets, points):
                    _push(levels, places, waiting, front[stack[slot]], stack[slot])
                    waiting += 1

    return compile_worker(worker, _Job, f"flood_{dtype}")


def flood(pair: Tensor, footprint: Tensor, sign: int) -> Tensor:
    """Without gradients, for any real dtype."""
    window = Window.centred(footprint.shape, is_reflected=True)
    values = pair
    if pair.dtype not in (torch.float32, torch.float64):
        values = pair.float() if pair.is_floating_point() else pair.long()
    is_float = values.is_floating_point()

    def turned(x: Tensor) -> Tensor:
        if sign > 0:
            return x
        return -x if is_float else ~x

    margins = [max(sides) for sides in zip(window.before, window.after, strict=True)]
    padded = empty(
        values,
        (*values.shape[:2], *(n + 2 * m for n, m in zip(values.shape[2:], margins, strict=True))),
    )
    inner = padded.fill_(-torch.inf if is_float else torch.iinfo(torch.int64).min)
    for axis, margin in enumerate(margins, 2):
        inner = inner.narrow(axis, margin, values.shape[axis])
    (front, limit), steps = inner.copy_(turned(values)), padded.stride()[2:]
    points = np.argwhere(np.flip(footprint.numpy(force=True)))
    offsets = np.sort((points - window.before) @ steps).astype(np.int64)
    size, edge = padded[0].numel(), int(np.dot(margins, steps))
    # Each pixel enters the heap at most twice. Pages that are never reached cost nothing.
    stack, places = (padded.new_empty([2 * size + 2], dtype=torch.int64) for _ in range(2))
    levels = padded.new_empty([2 * size + 2])
    job = _Job(
        front=padded[0].data_ptr(),
        limit=padded[1].data_ptr(),
        offsets=offsets.ctypes.data,
        points=len(offsets),
        earlier=int((offsets < 0).sum()),
        start=edge,
        stop=size - edge,
        stack=stack.data_ptr(),
        levels=levels.data_ptr(),
        places=places.data_ptr(),
    )
    torch.minimum(front, limit, out=front)
    run(_worker_for(name_of(values.dtype)), job, 1)
    return turned(front).to(pair.dtype).contiguous()


def _keys(values: Tensor, sign: int) -> Tensor:
    """In the order of ``places_of``, with no sort: a float32's bits, and below them its index."""
    bits = (values.detach() * sign + 0.0).view(torch.int32)
    ordered = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    return (ordered.long() << 32) | torch.arange(values.numel(), device="cpu").view(values.shape)


@reconstruction.reconstruct.kernel("cpu")
def reconstruct(pair: Tensor, footprint: Tensor, sign: int, iterations: int | None) -> Tensor:
    if iterations is not None:
        return reconstruction.reconstruct.reference(pair, footprint, sign, iterations)
    if not (torch.is_grad_enabled() and pair.requires_grad):
        return flood(pair, footprint, sign)
    if pair.dtype == torch.float32 and pair.numel() <= _INDEX:
        return reconstruction.values_at(
            pair.flatten(), flood(_keys(pair, sign), footprint, 1) & _INDEX
        )
    ordered, places = reconstruction.places_of(pair, sign)
    return reconstruction.values_at(ordered, flood(places, footprint, 1))
