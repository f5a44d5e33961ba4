"""Run a plain function of NumPy arrays as a kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..dispatch.backends import Primitive, serving_the_host

Array = NDArray[Any]
CPU = torch.empty(0, device="cpu")
# Handing slices to threads through Python takes about as long as copying this many.
_PIXELS_PER_THREAD = 1_200_000


@Primitive
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


@Primitive
def in_parallel(work: Callable[[slice], None], count: int, threads: int) -> None:
    work(slice(0, count))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled, or on the reference back end as the plain Python that it is."""
    return compiled.on(serving_the_host())(function)


def share(work: Callable[[slice], None], count: int, pixels: int) -> None:
    """Run ``work`` on slices of ``range(count)``, on torch's threads if that pays."""
    threads = min(torch.get_num_threads(), 1 + pixels // _PIXELS_PER_THREAD, count)
    if threads <= 1:
        work(slice(0, count))
    else:
        in_parallel.on(serving_the_host())(work, count, threads)


def offsets_of(footprint: Tensor) -> Array:
    points = footprint.numpy(force=True)
    return np.argwhere(points) - np.array(points.shape) // 2
