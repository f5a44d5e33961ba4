"""A hat's last step and its gradient, in few passes.

The exponential stays torch's, so that every back end gives the same bits.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import isomorphism, pointwise
from ..dispatch.recorded import by_reference, is_recorded
from ..memory import is_channels_last, with_huge_pages
from ..window import ceil_div
from .launch import REGISTER_BYTES, job_type, run
from .transposing import Layout
from .unrolling import Code, Variable, vector_of, worker_from

# The length of a plane, and each operand's copies.
Planes = tuple[int, int, int]
_LANES = REGISTER_BYTES // 4
_VALUES_PER_TASK = 1 << 15
_Job = job_type(
    "upper lower upper_copies lower_copies grad light results tasks planes length parts unusual",
    "",
    "gain",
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
                if is_backward:
                    grad, light = ((array + place).load(floats) for array in (job.grad, job.light))
                    (job.results + place).store((grad * job.gain * light).where(gap > 0, 0))
                else:
                    flags.value = flags.value.where(gap.equals(gap), 1)
                    (job.results + place).store(gap.at_least(0) * -1)
        code.give_up((flags.value > 0).any())


def _planes(upper: Tensor, lower: Tensor) -> Planes | None:
    """If at most one axis is broadcast."""
    if upper.shape == lower.shape:
        return upper.numel(), 1, 1
    if upper.dim() != lower.dim():
        return None
    axis, *more = [n for n in range(upper.dim()) if upper.shape[n] != lower.shape[n]]
    return None if more else (upper.shape[axis + 1 :].numel(), lower.shape[axis], upper.shape[axis])


def _execute(operands: Sequence[Tensor], planes: Planes, gain: float = 0.0) -> Tensor | None:
    """The light's logarithm, or None for NaN. Given the gradient and the light too, a product."""
    is_last = planes[1:] == (1, 1) and all(map(is_channels_last, operands[:2]))
    layout = Layout(not is_last, is_last)
    upper, lower, *more = (layout.taken(each, 0) for each in operands)
    results = layout.empty(upper, max(upper.shape, lower.shape), 0)
    length, upper_copies, lower_copies = planes
    job = _Job(
        upper=upper.data_ptr(),
        lower=lower.data_ptr(),
        upper_copies=upper_copies,
        lower_copies=lower_copies,
        **{name: each.data_ptr() for name, each in zip(("grad", "light"), more, strict=False)},
        results=results.data_ptr(),
        tasks=ceil_div(results.numel(), _VALUES_PER_TASK),
        planes=results.numel() // length,
        length=length,
        parts=ceil_div(length, _VALUES_PER_TASK),
        gain=gain,
    )
    run(worker_from(_hat, _Job, (_LANES, bool(more))), job, min(torch.get_num_threads(), job.tasks))
    return None if job.unusual else results


def _shade(light: Tensor, M: float, out: Tensor) -> Tensor:
    return torch.sub(light.new_full((), M), light, alpha=M, out=out)


class _Hat(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, upper: Tensor, lower: Tensor, planes: Planes, M: float, light: Tensor
    ) -> Tensor:
        ctx.save_for_backward(upper, lower, light)
        ctx.settings = planes, M
        return _shade(light, M, with_huge_pages(torch.empty_like(light)))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        *operands, light = ctx.saved_tensors
        planes, M = ctx.settings
        if is_recorded(grad):
            return *by_reference(pointwise.hat.reference, grad, operands, M), None, None, None
        gains = zip((M, -M), ctx.needs_input_grad, strict=False)
        # Autograd sums over the copies.
        flows = [
            _execute((*operands, grad, light), planes, gain) if wanted else None
            for gain, wanted in gains
        ]
        return *flows, None, None, None


@pointwise.hat.kernel("cpu")
def hat(upper: Tensor, lower: Tensor, M: float) -> Tensor:
    suits = isomorphism.is_quick(upper, M) and upper.dtype == lower.dtype and upper.numel() > 0
    planes = _planes(upper, lower) if suits else None
    # NaN may come from equal infinities, which differ by 0.
    light = _execute((upper, lower), planes) if planes and planes[0] >= _LANES else None
    if light is None:
        return pointwise.hat.reference(upper, lower, M)
    light.exp_()
    if torch.is_grad_enabled() and (upper.requires_grad or lower.requires_grad):
        return _Hat.apply(upper, lower, planes, M, light)
    return _shade(light, M, light)
