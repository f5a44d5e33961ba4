"""Which input wins each output of a max-plus product. Vectors run along the inputs."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._conditions import check_grey_levels
from .. import products
from ..isomorphism import density, from_density
from ..memory import dense
from .launch import REGISTER_BYTES, compile_worker, inlined, job_type, name_of, run
from .tasks import next_ticket
from .vectors import (
    Pointer,
    Vector,
    above_or_nan,
    advance,
    any_lane,
    bits_of,
    broadcast,
    lanes_of,
    larger,
    largest_lane,
    load,
    lowest_bit,
    pointer,
)

# The weights of so many outputs stay in the cache while every item passes.
_OUTPUTS_PER_TASK = 16
_TERMS_PER_THREAD = 200_000

Job = job_type("items weights winners count inputs outputs unusual", "")


@inlined
def _winner(item: Pointer, weights: Pointer, inputs: int, bottom: Vector) -> int:
    """The first of the highest terms; -1 if that is infinite, or a term is NaN."""
    lanes = lanes_of(bottom)
    best = bottom
    total = bottom
    for start in range(0, inputs, lanes):
        at = min(start, inputs - lanes)
        terms = load(item, at, bottom) + load(weights, at, bottom)
        best = larger(terms, best)
        total = total + terms
    # From -inf, only a NaN or an infinite term leads elsewhere.
    if any_lane(above_or_nan(total, bottom)):
        return -1
    highest = largest_lane(best)
    for start in range(0, inputs if highest > -math.inf else 0, lanes):
        at = min(start, inputs - lanes)
        is_highest = load(item, at, bottom) + load(weights, at, bottom) == highest
        if any_lane(is_highest):
            return at + lowest_bit(bits_of(is_highest))
    return -1


@functools.cache
def _worker_for(dtype: str, lanes: int) -> Any:
    lowest = np.dtype(dtype).type(-math.inf)

    def worker(job: Any) -> None:
        bottom = broadcast(lowest, lanes)
        winners = pointer(job.winners, np.int64(0))
        while True:
            first = next_ticket(job.counters) * _OUTPUTS_PER_TASK
            if first >= job.outputs:
                return
            for n in range(job.count):
                item = advance(pointer(job.items, lowest), n * job.inputs)
                for output in range(first, min(first + _OUTPUTS_PER_TASK, job.outputs)):
                    weights = advance(pointer(job.weights, lowest), output * job.inputs)
                    winner = _winner(item, weights, job.inputs, bottom)
                    winners[n * job.outputs + output] = winner
                    if winner < 0:
                        job.unusual = 1

    return compile_worker(worker, Job, f"dense_{dtype}_{lanes}")


def _dense_winners(items: Tensor, weights: Tensor) -> Tensor | None:
    """``(items[:, None] + weights).argmax(2)``; None for few inputs, or an unusual result."""
    lanes = 4 * REGISTER_BYTES // items.itemsize
    if items.shape[1] < lanes:
        return None
    items = dense(items.detach())
    weights = dense(weights.detach())
    winners = items.new_empty((len(items), len(weights)), dtype=torch.int64)
    job = Job(
        items=items.data_ptr(),
        weights=weights.data_ptr(),
        winners=winners.data_ptr(),
        count=len(items),
        inputs=items.shape[1],
        outputs=len(weights),
    )
    threads = min(torch.get_num_threads(), 1 + len(items) * weights.numel() // _TERMS_PER_THREAD)
    run(_worker_for(name_of(items.dtype), lanes), job, threads)
    return None if job.unusual else winners


@products.max_plus.kernel("cpu")
def max_plus(items: Tensor, weights: Tensor, M: float, temperature: float) -> Tensor:
    check_grey_levels(items, M, "x")
    densities = density(items, M)
    winners = None if temperature else _dense_winners(densities, weights)
    if winners is None:
        return products.max_plus.reference(items, weights, M, temperature)
    return from_density(densities.gather(1, winners) + weights.gather(1, winners.T).T, M)
