"""Depthwise layers with a temperature, and the weighted mean, by unrolled workers."""

import math
from typing import Any

import torch
from torch import Tensor

from ..window import Window
from .launch import name_of
from .runs import Form
from .schedule import (
    Layout,
    Plan,
    execute,
    execute_backward,
    layout_for,
    plan_for,
    tables_for,
)
from .taps import Array
from .units import MEAN, SOFT, STATES


def _smooth_plan(
    image: Tensor, bank: Tensor, window: Window, kind: str, backward: bool, sign: int
) -> Any:
    """The plan and the layout for a temperature or a weighted mean, in five axes; or None."""
    layout = layout_for(image.shape, bank.shape, window, image.stride(1) == 1, True)
    if layout is None or bank.shape[1] > 1:
        return None
    form = Form(kind, backward, name_of(image.dtype), sign)
    return plan_for(image.shape, bank.shape, window, layout, form), layout


def _smoothed(
    plan: Plan, layout: Layout, image: Tensor, reals: dict[str, float], **tables: Tensor
) -> tuple[Tensor, Tensor] | None:
    names = STATES[plan.form.kind]
    batch, *rest = plan.shape
    state = layout.of_states.empty(image, (len(names) * batch, *rest)).unflatten(0, (-1, batch))
    values = layout.empty(image, plan.shape)
    tensors = dict(zip(names, state, strict=True), image=layout.taken(image), values=values)
    is_usual = execute(plan, {"ceiling": math.inf, **reals}, tensors | tables)
    return (layout.given_back(values), state) if is_usual else None


def _recorded(plan: Plan, layout: Layout, image: Tensor, state: Tensor) -> dict[str, Tensor]:
    states = map(layout.of_states.taken, state)
    return dict(zip(STATES[plan.form.kind], states, strict=True), image=layout.taken(image))


def _soft_plan(image: Tensor, bank: Tensor, window: Window, backward: bool, sign: int) -> Any:
    """As ``_smooth_plan``, and then the heights by tap."""
    found = _smooth_plan(image, bank, window, SOFT, backward, sign)
    tables = found and tables_for(image, bank.numpy(force=True), sign, math.inf, found[1])
    return None if tables is None else (*found, tables.bank[1])


def soften(
    image: Tensor, bank: Tensor, window: Window, sign: int, coldness: float
) -> tuple[Tensor, Tensor] | None:
    """As the primitive. None also if a pixel or a probe is unusual."""
    found = _soft_plan(image, bank, window, False, sign)
    if found is None:
        return None
    plan, layout, heights = found
    return _smoothed(plan, layout, image, {"coldness": coldness}, heights=heights)


def spread(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    window: Window,
    sign: int,
    coldness: float,
) -> tuple[Tensor, Array] | None:
    """The gradient of the image and each tap's sum, or None."""
    found = _soft_plan(image, bank, window, True, sign)
    if found is None:
        return None
    plan, layout, heights = found
    tensors = _recorded(plan, layout, image, state) | {"heights": heights}
    to_image, sums = execute_backward(plan, layout, grad, {"coldness": coldness}, tensors)
    return to_image, sums[:, :-1].reshape(bank.shape)


def _for_a_mean(bank: Tensor, alpha: Tensor) -> dict[str, Tensor]:
    # Whatever the sign of alpha, a NaN term has no weight.
    heights = bank.detach().flatten(1).T.contiguous().nan_to_num(math.nan, math.nan, math.nan)
    return {"heights": heights, "alphas": alpha.contiguous()}


def average(
    image: Tensor, bank: Tensor, alpha: Tensor, window: Window
) -> tuple[Tensor, Tensor] | None:
    """The weighted means and their state. None also if a pixel is not finite, or a window empty."""
    found = _smooth_plan(image, bank, window, MEAN, False, 1)
    return found and _smoothed(found[0], found[1], image, {}, **_for_a_mean(bank, alpha))


def apportion(
    grad: Tensor, image: Tensor, bank: Tensor, alpha: Tensor, state: Tensor, window: Window
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of ``average``'s three operands."""
    plan, layout = _smooth_plan(image, bank, window, MEAN, True, 1)
    tensors = _recorded(plan, layout, image, state) | _for_a_mean(bank, alpha)
    to_image, sums = execute_backward(plan, layout, grad, {}, tensors)
    found = torch.from_numpy(sums).to(grad.dtype)
    return to_image, found[:, :-1].reshape(bank.shape), found[:, -1]
