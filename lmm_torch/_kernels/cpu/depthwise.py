"""Layers with short probes, by unrolled workers: depthwise, summed, and dense ones forward.

Nothing is staged, and a depthwise index is one byte. ``schedule.py`` chooses a worker's form,
``units.py`` is its frame, and ``steps.py`` has its arithmetic.
"""

import math

import torch
from torch import Tensor

from ..border import IGNORED
from ..terms import Selection, widened, working_dtype
from .heights import sums_by_channel
from .launch import name_of
from .runs import Form
from .schedule import (
    FEWEST_CHANNELS,
    Plan,
    Tables,
    execute,
    execute_backward,
    layout_for,
    plan_for,
    tables_for,
    takes_bfloat16,
)
from .taps import Array
from .transposing import Layout
from .units import HARD, SHARES, SUM

_NO_INDEX = torch.empty(0, dtype=torch.int8, device="cpu")


def select(
    image: Tensor, heights: Array, selection: Selection, with_index: bool, stamps: bool = False
) -> tuple[Tensor, Tensor, Tables] | None:
    """The values and the index. None also if a pixel is black or not finite, or a probe unusual.

    If it ``stamps``, the selection is the one from its result back to the image.
    """
    image_shape, bank_shape, result_shape, axes, window, sign, _, border, M, _ = selection
    if bank_shape[0] < FEWEST_CHANNELS:
        return None
    is_last = image.stride(1 if image.dim() == 5 else -axes - 1) == 1
    layout = layout_for(image_shape, bank_shape, window, is_last, with_index or stamps)
    if layout is None:
        return None
    if border.mode != "ignore":
        if layout.is_planar:
            return None
        padded, window = border.extend(widened(image).detach().reshape(image_shape), window)
        inner = selection._replace(image_shape=padded.shape, window=window, border=IGNORED)
        return select(padded, heights, inner, with_index)
    dtype = working_dtype(image.dtype)
    if not takes_bfloat16(layout, bank_shape):
        image = widened(image)
    tables = tables_for(image, heights, sign, M, layout)
    if tables is None:
        return None
    form = Form(
        HARD, False, name_of(dtype), sign, M != math.inf, with_index, stamps, tables.is_half
    )
    plan = plan_for(image_shape, bank_shape, window, layout, form)
    values = layout.empty(image, plan.shape if stamps else result_shape, axes, dtype)
    index_type = getattr(torch, plan.form.index_type)
    index = layout.of_states.empty(image, plan.shape, dtype=index_type) if with_index else _NO_INDEX
    tensors = {"image": layout.taken(image, axes), "values": values, "index": index}
    if not execute(plan, {"ceiling": M}, tensors, **tables.addresses):
        return None
    return layout.given_back(values, axes), index, tables


def tables_for_any_index(index: Tensor, selection: Selection) -> Tables | None:
    """A graph keeps nothing but the index, and a classical ``collect`` needs no more."""
    sizes = (selection.image_shape, selection.bank_shape, selection.window)
    layout = layout_for(*sizes, index.stride(1) == 1, True)
    return layout and Tables(_NO_INDEX, layout, False)


def collect(
    grad: Tensor,
    index: Tensor,
    image: Tensor | None,
    tables: Tables,
    selection: Selection,
    wants_image: bool,
    stamps: bool = False,
) -> tuple[Tensor | None, Array]:
    """As ``push``, for a depthwise index."""
    image_shape, bank_shape, _, _, window, sign, _, _, M, _ = selection
    layout = tables.layout
    form = Form(
        HARD,
        True,
        name_of(grad.dtype),
        sign,
        image is not None,
        wants_image,
        stamps,
        tables.is_half,
    )
    plan = plan_for(image_shape, bank_shape, window, layout, form)
    # Hooks on saved tensors may have laid the index out anew.
    tensors = {"index": layout.of_states.taken(index).to(getattr(torch, plan.form.index_type))}
    if image is not None:
        tensors["image"] = layout.taken(image)
    to_image, sums = execute_backward(
        plan, layout, grad, {"ceiling": M}, tensors, **tables.addresses
    )
    return to_image, sums[:, :-1].reshape(bank_shape)


def _summing_plan(selection: Selection, dtype: torch.dtype, kind: str) -> Plan:
    sizes = (selection.image_shape, selection.bank_shape, selection.window)
    return plan_for(*sizes, Layout(False, True), Form(kind, False, name_of(dtype), selection.sign))


def add_up(image: Tensor, bank: Tensor, selection: Selection) -> tuple[Tensor, Tables] | None:
    """The sum of a dense layer's selections from each input channel, or None as ``select``."""
    image_shape, bank_shape, result_shape, axes, window, sign, *_ = selection
    if (
        selection.border.mode != "ignore"
        or bank_shape[1] == 1
        or bank_shape[0] % (2 * FEWEST_CHANNELS)
    ):
        return None
    layout = layout_for(image_shape, bank_shape, window, image.stride(-axes - 1) == 1, True)
    tables = layout and tables_for(image, bank.numpy(), sign, math.inf, layout)
    if layout is None or tables is None:
        return None
    tensors = {
        "image": layout.taken(image, axes),
        "values": layout.empty(image, result_shape, axes),
    }
    plan = _summing_plan(selection, image.dtype, SUM)
    if not execute(plan, {"ceiling": math.inf}, tensors, **tables.addresses):
        return None
    return layout.given_back(tensors["values"], axes), tables


def share_out(
    grad: Tensor, image: Tensor, tables: Tables, selection: Selection
) -> tuple[Tensor, Tensor]:
    """The gradients of ``add_up``'s image and bank."""
    plan = _summing_plan(selection, grad.dtype, SHARES)
    job, lanes, layout, axes = plan.job, plan.form.lanes, tables.layout, selection.axes
    sums = grad.new_empty((job.tasks, job.channels // lanes, job.sums_per_channel, lanes))
    to_image = layout.empty(image, image.shape, axes).zero_()
    tensors = {"image": layout.taken(image, axes), "grad": layout.taken(grad, axes)}
    execute(plan, {}, tensors | {"to_image": to_image, "scratch": sums}, **tables.addresses)
    sums_of_taps = selection.sign * sums_by_channel(sums.numpy(), job.channels)[:, :-1]
    to_bank = torch.from_numpy(sums_of_taps).to(grad.dtype).view(selection.bank_shape)
    return layout.given_back(to_image, axes), to_bank
