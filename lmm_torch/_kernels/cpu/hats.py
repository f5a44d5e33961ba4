"""A hat's last step and its gradient, in one pass each."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import isomorphism, pointwise
from ..memory import is_channels_last
from ..window import ceil_div
from .launch import REGISTER_BYTES, job_type, run
from .recorded import by_reference, is_recorded
from .schedule import Layout
from .unrolling import Code, Variable, vector_of, worker_from

# The length of a plane, and each operand's copies.
Planes = tuple[int, int, int]
_LANES = REGISTER_BYTES // 4
_VALUES_PER_TASK = 1 << 15
# From this density on no light is left.
_OPAQUE = 80
_Job = job_type(
    "upper lower upper_copies lower_copies grad results tasks planes length parts unusual",
    "",
    "M gain",
)


def _hat(code: Code, form: tuple[Any, ...]) -> None:
    """An operand's plane serves so many copies. The last vector overlaps the one before it."""
    lanes, is_backward = form
    job, floats = code.job, vector_of("float32", lanes)
    for task in code.tasks():
        flags = Variable(code.as_kind(0, floats))
        first, stop = ((task + n) * job.planes * job.parts // job.tasks for n in (0, 1))
        for unit in code.range(first, stop):
            plane, part = unit // job.parts, unit % job.parts
            start, end = ((part + n) * job.length // job.parts for n in (0, 1))
            for at in code.range(start, end, lanes):
                at = at.at_most(end - lanes)
                upper = job.upper + (plane // job.upper_copies * job.length + at) * 4
                lower = job.lower + (plane // job.lower_copies * job.length + at) * 4
                place = (plane * job.length + at) * 4
                gap = upper.load(floats) - lower.load(floats)
                flags.value = flags.value.where(gap.equals(gap), 1)
                light = (
                    gap.at_least(0).at_most(_OPAQUE).power_of_two(-1 / math.log(2), precise=True)
                )
                if is_backward:
                    flow = light * job.gain * (job.grad + place).load(floats)
                    (job.results + place).store(flow.where((gap > 0) & (gap < _OPAQUE), 0))
                else:
                    (job.results + place).store((code.as_kind(1, floats) - light) * job.M)
        code.give_up((flags.value > 0).any())


def _planes(upper: Tensor, lower: Tensor) -> Planes | None:
    """If at most one axis is broadcast."""
    if upper.shape == lower.shape:
        return upper.numel(), 1, 1
    if upper.dim() != lower.dim():
        return None
    axis, *more = [n for n in range(upper.dim()) if upper.shape[n] != lower.shape[n]]
    return None if more else (upper.shape[axis + 1 :].numel(), lower.shape[axis], upper.shape[axis])


def _execute(
    operands: Sequence[Tensor], planes: Planes, M: float, gain: float = 0.0
) -> Tensor | None:
    """The hat; or given its gradient too, that times the light and ``gain``. None for NaN."""
    is_last = planes[1:] == (1, 1) and all(map(is_channels_last, operands[:2]))
    layout = Layout(not is_last, is_last)
    upper, lower, *grad = (layout.taken(each, 0) for each in operands)
    results = layout.empty(upper, max(upper.shape, lower.shape), 0)
    length, upper_copies, lower_copies = planes
    job = _Job(
        upper=upper.data_ptr(),
        lower=lower.data_ptr(),
        upper_copies=upper_copies,
        lower_copies=lower_copies,
        grad=grad[0].data_ptr() if grad else 0,
        results=results.data_ptr(),
        tasks=ceil_div(results.numel(), _VALUES_PER_TASK),
        planes=results.numel() // length,
        length=length,
        parts=ceil_div(length, _VALUES_PER_TASK),
        M=M,
        gain=gain,
    )
    run(worker_from(_hat, _Job, (_LANES, bool(grad))), job, min(torch.get_num_threads(), job.tasks))
    return None if job.unusual else results


class _Hat(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, upper: Tensor, lower: Tensor, planes: Planes, M: float, found: list[Tensor]
    ) -> Tensor:
        ctx.save_for_backward(upper, lower)
        ctx.settings = planes, M
        return found[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        operands, (planes, M) = ctx.saved_tensors, ctx.settings
        if is_recorded(grad):
            return *by_reference(pointwise.hat, grad, operands, M), None, None, None
        gains = zip((M, -M), ctx.needs_input_grad, strict=False)
        # Autograd sums over the copies.
        flows = [
            _execute((*operands, grad), planes, M, gain) if wanted else None
            for gain, wanted in gains
        ]
        return *flows, None, None, None


@pointwise.hat.kernel("cpu")
def hat(upper: Tensor, lower: Tensor, M: float) -> Tensor:
    suits = isomorphism.is_quick(upper, M) and upper.dtype == lower.dtype and upper.numel() > 0
    planes = _planes(upper, lower) if suits else None
    if planes is not None and planes[0] >= _LANES:
        # NaN may come from equal infinities, which differ by 0.
        found = _execute((upper, lower), planes, M)
        if found is not None:
            return _Hat.apply(upper, lower, planes, M, [found])
    return pointwise.hat.reference(upper, lower, M)
