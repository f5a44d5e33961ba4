"""The primitives as Numba kernels. Importing this package loads Numba."""

import math

import torch
from torch import Tensor

from ..memory import empty
from ..window import Window
from . import forward
from .backward import scatter
from .launch import run
from .plan import Plan, Request, plan_for

__all__ = ["lowest_bump", "scatter", "select", "select_grey"]

_DTYPES = {torch.float32: "float32", torch.float64: "float64"}


def _plan(
    image: Tensor,
    bank: Tensor,
    window: Window,
    mode: str,
    ranks: int | tuple[int, ...],
    sign: int,
    M: float = math.inf,
) -> Plan:
    if image.dtype not in _DTYPES or bank.dtype != image.dtype:
        raise TypeError(f"kernels take float32 or float64, got {image.dtype} and {bank.dtype}")
    dtype, threads = _DTYPES[image.dtype], torch.get_num_threads()
    request = Request(image.shape, bank.shape, dtype, window, mode, ranks, sign, M, threads)
    return plan_for(request, bank.numpy(force=True))


def _execute(plan: Plan, image: Tensor, index: Tensor | None = None) -> tuple[Tensor, bool]:
    """Return the values, and whether a pixel was NaN or above the plan's M."""
    image = image.resolve_neg().contiguous()
    values = empty(image, plan.shape)
    job = forward.Job.from_buffer_copy(plan.job)
    scratch = image.new_empty(plan.threads * job.scratch_size // image.itemsize)
    job.image, job.values, job.scratch = image.data_ptr(), values.data_ptr(), scratch.data_ptr()
    job.heights = plan.heights.ctypes.data
    if index is not None:
        job.index = index.data_ptr()
    run(plan.worker, job, plan.threads)
    return values, bool(job.unusual)


def _nan_marks(tensor: Tensor) -> Tensor:
    return tensor.isnan().to(tensor.dtype).masked_fill_(tensor == -math.inf, -math.inf)


def select(
    image: Tensor,
    bank: Tensor,
    ranks: Tensor | None,
    window: Window,
    k: int,
    sign: int,
    with_index: bool,
) -> tuple[Tensor, Tensor]:
    """As ``reference.select``."""
    mode = forward.RANK if k > 1 else forward.LARGEST_AND_TAP if with_index else forward.LARGEST
    plan = _plan(image, bank, window, mode, k if ranks is None else tuple(ranks.tolist()), sign)
    shape = plan.shape if with_index else (0, *plan.shape[1:])
    index = empty(image, shape, torch.int32)
    values, has_nan = _execute(plan, image, index if with_index else None)
    if has_nan or plan.has_nan:
        # The kernels pass over NaN. Dilating its marks shows which outputs it should have reached.
        marks, _ = select(_nan_marks(image * sign), _nan_marks(bank), None, window, 1, 1, False)
        values.masked_fill_(marks > 0, math.nan)
        if with_index:
            index.masked_fill_(marks > 0, -1)
    return values, index


def select_grey(
    image: Tensor, bank: Tensor, window: Window, k: int, sign: int, M: float
) -> Tensor | None:
    """A LIP selection straight on grey levels, in one pass and with no logarithm.

    Returns None for input that is invalid or holds NaN, which the general path knows how to treat.
    """
    plan = _plan(image, bank, window, forward.RANK if k > 1 else forward.LARGEST, k, sign, M)
    if not plan.is_ordinary:
        return None
    values, unusual = _execute(plan, image)
    return None if unusual else values


def lowest_bump(
    image: Tensor, parts: Tensor, ranks: tuple[int, ...], window: Window
) -> tuple[Tensor, Tensor] | None:
    """The least response of a bank of bump detectors on one channel, and the detector that gave it.

    ``parts`` holds left, centre and right for each detector in turn. Returns None if a pixel is
    NaN.
    """
    plan = _plan(image, parts, window, forward.BUMP, ranks, -1)
    index = empty(image, plan.shape, torch.int32)
    values, has_nan = _execute(plan, image, index)
    return None if has_nan else (values, index)
