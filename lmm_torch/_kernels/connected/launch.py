"""Run a plain function of arrays as a kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..dispatch.backends import implementation

Array = NDArray[Any]
CPU = torch.empty(0, device="cpu")
# Handing slices to threads through Python takes about as long as copying this many.
_PIXELS_PER_THREAD = 1_200_000


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled, or on the reference back end as the plain Python that it is."""
    compiled = getattr(implementation(CPU, cpu_only=True), "compiled", None)
    return function if compiled is None else compiled(function)


def share(work: Callable[[slice], None], count: int, pixels: int) -> None:
    """Run ``work`` on slices of ``range(count)``, on torch's threads if that pays."""
    in_parallel = getattr(implementation(CPU, cpu_only=True), "in_parallel", None)
    threads = min(torch.get_num_threads(), 1 + pixels // _PIXELS_PER_THREAD)
    if in_parallel is None or threads == 1:
        work(slice(0, count))
    else:
        in_parallel(work, count, threads)


def offsets_of(footprint: Tensor) -> Array:
    points = footprint.numpy(force=True)
    return np.argwhere(points) - np.array(points.shape) // 2


def has_kernels(tensor: Tensor) -> bool:
    """Whether it is served by compiled CPU code, and not by plain torch or a GPU."""
    return tensor.is_cpu and hasattr(implementation(tensor), "compiled")
