"""The mean of a window's terms, weighted by ``exp(alpha term)``, and its gradients, in float32.

The image has a border of NaN, which no term counts. A task is one group of one item, so that every
sum has one owner.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from .. import smooth
from ..memory import dense, empty
from ..window import Window
from . import smoothing
from .launch import REGISTER_BYTES, compile_worker, inlined, job_type, per_axis, run
from .power import power_of_two
from .tasks import next_task, thread_number
from .vectors import (
    Pointer,
    Vector,
    advance,
    broadcast,
    choose,
    fill,
    lanes_between,
    larger,
    load,
    load_where,
    multiply_add,
    pointer,
    store,
    store_where,
)

_LANES = 2 * REGISTER_BYTES // 4
_FAINTEST = -50.0
_PER_DOUBLING = 1 / math.log(2)
_TERMS_PER_THREAD = 100_000

Job = job_type(
    """
    image bank alpha offsets means pivots totals grad to_image sums
    tasks groups outputs taps group_size plane pitch
    """,
    "size",
)


@inlined
def _weighed(terms: Vector, pivot: Vector, alpha: Any, zeros: Vector) -> tuple[Vector, Vector]:
    """Each term minus the pivot, and its weight."""
    gaps = terms - pivot
    exponents = larger(gaps * alpha, fill(zeros, _FAINTEST))
    weights = power_of_two(exponents, fill(zeros, _PER_DOUBLING))
    return choose(gaps == gaps, gaps, zeros), weights


@inlined
def _forward_row(
    job: Any, image: int, at: int, heights: Pointer, alpha: Any, zeros: Vector
) -> None:
    offsets = pointer(job.offsets, np.int64(0))
    sign = np.float32(-1 if alpha < 0 else 1)
    for x in range(0, job.size_x, _LANES):
        pixels = advance(pointer(job.image, zeros), image + x)
        best = fill(zeros, -math.inf)
        for tap in range(job.taps):
            if heights[tap] > -math.inf:
                best = larger((load(pixels, offsets[tap], zeros) + heights[tap]) * sign, best)
        pivot = best * sign
        total, moment = zeros, zeros
        for tap in range(job.taps):
            if heights[tap] > -math.inf:
                terms = load(pixels, offsets[tap], zeros) + heights[tap]
                gaps, weights = _weighed(terms, pivot, alpha, zeros)
                total = total + weights
                moment = multiply_add(weights, gaps, moment)
        inside = lanes_between(zeros, 0, job.size_x - x)
        store_where(inside, pointer(job.means, zeros), at + x, pivot + moment / total)
        store_where(inside, pointer(job.pivots, zeros), at + x, pivot)
        store_where(inside, pointer(job.totals, zeros), at + x, total)


@inlined
def _backward_row(
    job: Any, image: int, at: int, heights: Pointer, alpha: Any, sums: Pointer, zeros: Vector
) -> None:
    """``sums`` has a vector for each tap, and then one for alpha."""
    offsets = pointer(job.offsets, np.int64(0))
    for x in range(0, job.size_x, _LANES):
        inside = lanes_between(zeros, 0, job.size_x - x)
        pixels = advance(pointer(job.image, zeros), image + x)
        to_image = advance(pointer(job.to_image, zeros), image + x)
        pivot = load_where(inside, pointer(job.pivots, zeros), at + x, zeros)
        centre = load_where(inside, pointer(job.means, zeros), at + x, zeros) - pivot
        flow = load_where(inside, pointer(job.grad, zeros), at + x, zeros)
        flow = flow / load_where(inside, pointer(job.totals, zeros), at + x, fill(zeros, 1))
        spread = load(sums, job.taps * _LANES, zeros)
        for tap in range(job.taps):
            if heights[tap] > -math.inf:
                terms = load(pixels, offsets[tap], zeros) + heights[tap]
                gaps, weights = _weighed(terms, pivot, alpha, zeros)
                shares = choose(inside, weights * flow, zeros)
                gaps = gaps - centre
                moments = shares * gaps
                slopes = multiply_add(moments, alpha, shares)
                spread = multiply_add(moments, gaps, spread)
                store(to_image, offsets[tap], load(to_image, offsets[tap], zeros) + slopes)
                store(sums, tap * _LANES, load(sums, tap * _LANES, zeros) + slopes)
        store(sums, job.taps * _LANES, spread)


@functools.cache
def _worker_for(backward: bool) -> Any:
    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        zeros = broadcast(np.float32(0), _LANES)
        rows = job.size_z * job.size_y
        while True:
            task = next_task(job.counters, job.tasks, thread)
            if task >= job.tasks:
                return
            for own in range(job.outputs):
                output = task % job.groups * job.outputs + own
                result = task * job.outputs + own
                heights = advance(pointer(job.bank, zeros), output * job.taps)
                alpha = pointer(job.alpha, zeros)[output]
                sums = advance(pointer(job.sums, zeros), result * (job.taps + 1) * _LANES)
                for row in range(rows):
                    z, y = divmod(row, job.size_y)
                    image = task * job.group_size + z * job.plane + y * job.pitch
                    at = (result * rows + row) * job.size_x
                    if backward:
                        _backward_row(job, image, at, heights, alpha, sums, zeros)
                    else:
                        _forward_row(job, image, at, heights, alpha, zeros)

    return compile_worker(worker, Job, f"weighted_mean_{backward}")


def _launch(backward: bool, window: Window, **tensors: Tensor) -> None:
    image, bank, means = tensors["image"], tensors["bank"], tensors["means"]
    steps = np.multiply(image.stride()[1:], (1, *window.rate))
    offsets = steps @ np.indices(bank.shape[1:]).reshape(4, -1)
    groups = image.shape[1] // bank.shape[1]
    job = Job(
        **{name: tensor.data_ptr() for name, tensor in tensors.items()},
        **per_axis(size=means.shape[2:]),
        offsets=offsets.ctypes.data,
        tasks=len(image) * groups,
        groups=groups,
        outputs=len(bank) // groups,
        taps=len(offsets),
        group_size=image.shape[2:].numel() * bank.shape[1],
        plane=image.shape[3:].numel(),
        pitch=image.shape[4],
    )
    threads = min(torch.get_num_threads(), 1 + means.numel() * len(offsets) // _TERMS_PER_THREAD)
    run(_worker_for(backward), job, threads)


class _WeightedMean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, bank: Tensor, alpha: Tensor, window: Window) -> Tensor:
        (front, top, left), (back, bottom, right) = window.before, window.after
        # A row's last vector must not reach the next task's memory.
        slack = -window.output_size(u.shape[2:], bank.shape[2:])[2] % _LANES
        margins = (left, right + slack, top, bottom, front, back)
        given = {"image": pad(u, margins, value=math.nan), "bank": bank, "alpha": alpha}
        given = {name: dense(tensor) for name, tensor in given.items()}
        shape = (len(u), len(bank), *window.output_size(u.shape[2:], bank.shape[2:]))
        found = {name: empty(u, shape) for name in ("means", "pivots", "totals")}
        _launch(False, window, **given, **found)
        ctx.window = window
        ctx.size = u.shape[2:]
        ctx.save_for_backward(*given.values(), *found.values())
        return found["means"].clone()  # The caller may change it in place.

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        names = ("image", "bank", "alpha", "means", "pivots", "totals")
        saved = dict(zip(names, ctx.saved_tensors, strict=True))
        to_image = torch.zeros_like(saved["image"])
        sums = grad.new_zeros(*grad.shape[:2], saved["bank"][0].numel() + 1, _LANES)
        _launch(True, ctx.window, **saved, grad=dense(grad), to_image=to_image, sums=sums)
        sums = sums.sum((0, 3))
        to_u = to_image
        for axis, (start, length) in enumerate(zip(ctx.window.before, ctx.size, strict=True), 2):
            to_u = to_u.narrow(axis, start, length)
        return to_u, sums[:, :-1].reshape(saved["bank"].shape), sums[:, -1], None


def _is_finite(*tensors: Tensor) -> bool:
    return all(math.isfinite(tensor.detach().sum().item()) for tensor in tensors)


@smooth.weighted_mean.kernel("cpu")
def weighted_mean(
    u: Tensor, bank: Tensor, alpha: Tensor, window: Window, unit: float, is_bounded: bool
) -> Tensor:
    suits = u.dtype == torch.float32 and u.numel() > 0
    suits = suits and _is_finite(alpha) and bank.detach().max().item() < math.inf
    found = smoothing.average(u, bank, alpha, window) if suits else None
    if found is not None:
        return found
    if suits and window.stride == (1, 1, 1) and _is_finite(u):
        means = _WeightedMean.apply(u, bank, alpha, window)
        if _is_finite(means):
            return means
    return smooth.weighted_mean.reference(u, bank, alpha, window, unit, is_bounded)
