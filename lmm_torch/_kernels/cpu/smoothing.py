"""Depthwise layers with a temperature, and the weighted mean, by unrolled workers."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import sliding
from ..dispatch.recorded import by_reference, is_recorded
from ..terms import Rank
from ..window import Window
from .launch import name_of
from .runs import Form
from .schedule import Plan, execute, execute_backward, layout_for, plan_for, tables_for
from .taps import Array
from .transposing import Layout
from .units import FACTORED_MEAN, FACTORED_SOFT, MEAN, SOFT, STATES

# Factored, no weight is further from 1 than this power of e, and no term is beyond the other.
# So the sum of their products is a normal float32.
_LARGEST_EXPONENT = 66
_LARGEST_TERM = 2.0**20


class Passes(NamedTuple):
    """All that both directions need but for the maps, which have five axes."""

    bank_shape: tuple[int, ...]
    window: Window
    layout: Layout
    form: Form
    reals: dict[str, float]
    tables: dict[str, Tensor]

    def _plan(self, image: Tensor, is_backward: bool) -> Plan:
        form = self.form._replace(is_backward=is_backward)
        return plan_for(image.shape, self.bank_shape, self.window, self.layout, form)

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor] | None:
        """The values and their state. None if the worker has given up."""
        plan, layout, names = self._plan(image, False), self.layout, STATES[self.form.kind]
        batch, *rest = plan.shape
        state = layout.of_states.empty(image, (len(names) * batch, *rest)).unflatten(0, (-1, batch))
        values = layout.empty(image, plan.shape)
        tensors = dict(
            zip(names, state.unbind(), strict=True), image=layout.taken(image), values=values
        )
        is_usual = execute(plan, self.reals, tensors | self.tables)
        return (layout.given_back(values), state) if is_usual else None

    def backward(self, grad: Tensor, image: Tensor, state: Tensor) -> tuple[Tensor, Array, Array]:
        """The gradient of the image, and the sums of each tap and of each alpha."""
        states = map(self.layout.of_states.taken, state.unbind())
        tensors = dict(zip(STATES[self.form.kind], states, strict=True), **self.tables)
        tensors["image"] = self.layout.taken(image)
        plan = self._plan(image, True)
        to_image, sums = execute_backward(plan, self.layout, grad, self.reals, tensors)
        return to_image, sums[:, :-1].reshape(self.bank_shape), sums[:, -1]


def _layout(image: Tensor, bank: Tensor, window: Window) -> Layout | None:
    if bank.shape[1] > 1:
        return None
    return layout_for(image.shape, bank.shape, window, image.stride(1) == 1, True)


def soft_passes(
    image: Tensor, bank: Tensor, window: Window, sign: int, coldness: float
) -> Passes | None:
    """For the primitive ``soften`` and its state. None also if a probe is unusual."""
    layout = _layout(image, bank, window)
    tables = layout and tables_for(image, bank.numpy(force=True), sign, math.inf, layout)
    if layout is None or tables is None:
        return None
    form = Form(SOFT, False, name_of(image.dtype), sign)
    reals = {"ceiling": math.inf, "coldness": coldness}
    return Passes(bank.shape, window, layout, form, reals, {"heights": tables.bank[1]})


def _factored_passes(
    kind: str, image: Tensor, bank: Tensor, window: Window, alphas: Array, sign: int = 1
) -> Passes | None:
    """A term's weight is ``exp(alpha (pixel + sign height))``."""
    layout = _layout(image, bank, window)
    if layout is None:
        return None
    given = bank.numpy(force=True).reshape(len(bank), -1).T
    is_there = given != -np.inf
    heights = np.where(is_there, given, 0)
    highest, steepest = float(np.abs(heights).max()), float(np.abs(alphas).max())
    room = min(_LARGEST_EXPONENT / max(steepest, 1e-30), _LARGEST_TERM) - highest
    if not (room > 0 and steepest < _LARGEST_TERM):
        return None
    taps = len(heights)
    # Unlike NumPy's, torch's memory starts on a cache line.
    table = image.new_empty((2 * taps + 1, len(bank)))
    rows = table.numpy()
    rows[:taps] = heights
    rows[taps:-1] = np.exp(heights * (alphas * sign)) * is_there
    rows[-1] = alphas
    tables = dict(zip(("heights", "scales", "alphas"), table.split(taps), strict=True))
    return Passes(
        bank.shape,
        window,
        layout,
        Form(kind, False, name_of(image.dtype)),
        {"ceiling": room},
        tables,
    )


class _Factored(torch.autograd.Function):
    """One node from the operands to what a factored pass has found with a temperature."""

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, bank: Tensor, settings: Any, passes: Passes, found: Any
    ) -> Tensor:
        ctx.rest = settings, passes
        ctx.save_for_backward(image, bank, found[1])
        return found[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        settings, passes = ctx.rest
        image, bank, state = ctx.saved_tensors
        if is_recorded(grad):
            return (
                *by_reference(sliding.softened.reference, grad, (image, bank), *settings),
                None,
                None,
                None,
            )
        to_image, sums, _ = passes.backward(grad, image, state)
        _, _, sign, _ = settings
        return to_image, torch.from_numpy(sums * sign).to(grad.dtype), None, None, None


@sliding.softened.kernel("cpu")
def softened(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: float
) -> Tensor:
    settings = (window, rank, sign, temperature)
    if rank.k == 1 and temperature < _LARGEST_TERM:
        passes = _factored_passes(
            FACTORED_SOFT, image, bank, window, np.array([sign / temperature]), sign
        )
        if passes is not None and (found := passes.forward(image)) is not None:
            return _Factored.apply(image, bank, settings, passes, found)
    return sliding.softened.reference(image, bank, *settings)


class _Mean(torch.autograd.Function):
    """The same for a weighted mean, factored or not."""

    @staticmethod
    def forward(
        ctx: Any, u: Tensor, bank: Tensor, alpha: Tensor, passes: Passes, found: Any
    ) -> Tensor:
        ctx.passes = passes
        ctx.save_for_backward(u, found[1])
        return found[0]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        to_u, *sums = ctx.passes.backward(grad, *ctx.saved_tensors)
        return to_u, *(torch.from_numpy(each).to(grad.dtype) for each in sums), None, None


def _mean_passes(image: Tensor, bank: Tensor, alpha: Tensor, window: Window) -> Passes | None:
    layout = _layout(image, bank, window)
    if layout is None:
        return None
    # Whatever the sign of alpha, a NaN term has no weight.
    heights = bank.detach().flatten(1).T.contiguous().nan_to_num(math.nan, math.nan, math.nan)
    tables = {
        "heights": heights,
        "alphas": alpha.detach().clone(memory_format=torch.contiguous_format),
    }
    return Passes(
        bank.shape,
        window,
        layout,
        Form(MEAN, False, name_of(image.dtype)),
        {"ceiling": math.inf},
        tables,
    )


def average(u: Tensor, bank: Tensor, alpha: Tensor, window: Window) -> Tensor | None:
    """The weighted means. None also if a pixel is not finite, or a window empty."""
    passes = _factored_passes(FACTORED_MEAN, u, bank, window, alpha.numpy(force=True))
    found = passes and passes.forward(u)
    if found is None:
        passes = _mean_passes(u, bank, alpha, window)
        found = passes and passes.forward(u)
    return found and _Mean.apply(u, bank, alpha, passes, found)
