"""Derivatives of the operators.

A formula given to ``register_autograd`` alone fails under ``torch.func.grad`` and gives silent
zeros under ``jvp``. So calls go through these Functions, and recorded graphs reuse their formulas.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import primitives
from ..primitives.selection import gather, grey_factors, to_probe
from ..terms import Grey, Probe, Rank, Selected, Selection
from ..window import Window, unpack
from . import modes, ops
from .backends import chosen, run_on
from .recorded import is_recorded


class Whole(list[int]):
    """A list that torch.func does not look into; its vmap of a jvp miscounts those that it does."""


def _backend() -> str:
    """The backward pass may run outside the block that chose the back end."""
    return "" if torch.compiler.is_compiling() else chosen.get()


def _scatter_settings(
    image: Sequence[int], bank: Sequence[int], window: list[int], sign: int
) -> tuple[Any, ...]:
    """From the shapes of an image and a bank."""
    fan_out = bank[0] * bank[1] // image[1]
    return Whole(image[2:]), Whole(bank[1:]), fan_out, Whole(window), sign, _backend()


class Select(torch.autograd.Function):
    """Keeps nothing for the backward pass but the chosen taps."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*args: Any) -> Any:
        return ops.select(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        image, bank, _, ctx.window, _, ctx.sign, *_, channels_last = inputs
        ctx.settings = (
            *_scatter_settings(image.shape, bank.shape, ctx.window, ctx.sign),
            channels_last,
        )
        ctx.save_for_backward(output[1])
        ctx.save_for_forward(output[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Any) -> Any:
        (index,) = ctx.saved_tensors
        return *Scatter.apply(grad, index, *ctx.settings), *[None] * 7

    @staticmethod
    def jvp(ctx: Any, image: Tensor, bank: Tensor, *_: Any) -> Any:
        (index,) = ctx.saved_tensors
        return gather(image, bank, index, unpack(ctx.window), ctx.sign), None


class WithGradients(torch.autograd.Function):
    """One node from an image and a probe to what a kernel has already selected from them.

    That skips torch's dispatcher, which takes longer than a small filter.
    """

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, values: Tensor, probe: Probe, selection: Selection, found: Selected
    ) -> Tensor:
        ctx.shapes = image.shape, values.shape
        ctx.selection = selection
        ctx.support = probe.support
        ctx.taps = found.taps
        ctx.backend = chosen.get()
        is_classical = selection.M == math.inf or selection.is_flat
        ctx.save_for_backward(found.winners, *(() if is_classical else (image, values)))
        return found.values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        index, *operands = ctx.saved_tensors
        selection = ctx.selection
        grad = grad.reshape(index.shape)
        grey = None
        if operands:
            image = operands[0].reshape(selection.image_shape)
            grey = Grey(image, Probe(operands[1], ctx.support), selection.M)
        needs = ctx.needs_input_grad[:2]
        to_image: Any
        to_values: Any
        if not is_recorded(grad):
            operands = [grad, index, ctx.taps, grey, selection, needs]
            to_image, to_values = run_on(ctx.backend, primitives.scatter, *operands)
        else:
            to_image, to_values = _recorded_scatter(grad, index, grey, selection, ctx.backend)
        to_image = to_image.reshape(ctx.shapes[0]) if needs[0] else None
        to_values = to_values.reshape(ctx.shapes[1]) if needs[1] else None
        return to_image, to_values, None, None, None


def _recorded_scatter(
    grad: Tensor, index: Tensor, grey: Grey | None, selection: Selection, backend: str
) -> Any:
    """``scatter`` in operations that can be differentiated again, or vmapped."""
    shapes = selection.image_shape, selection.bank_shape
    settings = (
        *_scatter_settings(*shapes, selection.window.pack(), selection.sign)[:-1],
        backend,
        False,
    )
    if grey is None:
        to_image, to_bank = Scatter.apply(grad, index.int(), *settings)
    else:
        per_pixel, per_height = grey_factors(grey, index, selection)
        to_image = Scatter.apply(grad * per_pixel, index.int(), *settings)[0]
        to_bank = Scatter.apply(grad * per_height, index.int(), *settings)[1]
    return to_image, to_probe(to_bank, grey, selection)


class Scatter(torch.autograd.Function):
    """Linear in the gradient, which makes derivatives of every order exact."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*args: Any) -> Any:
        return ops.scatter(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.settings = inputs[2:]
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def backward(ctx: Any, image: Tensor, bank: Tensor) -> Any:
        (index,), (window, sign) = ctx.saved_tensors, ctx.settings[3:5]
        return gather(image, bank, index, unpack(window), sign), *[None] * 8

    @staticmethod
    def jvp(ctx: Any, grad: Tensor, *_: Any) -> Any:
        return Scatter.apply(grad, *ctx.saved_tensors, *ctx.settings)


def _refuse(*_: Any, **__: Any) -> Any:
    raise NotImplementedError(
        "operators with a temperature have first-order, reverse-mode gradients only; "
        "set temperature=0 for double backward or jvp"
    )


class Soften(torch.autograd.Function):
    generate_vmap_rule = True
    jvp = staticmethod(_refuse)

    @staticmethod
    def forward(*args: Any) -> Any:
        return ops.soft_select(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        image, bank, _, temperature, window, _, sign, _ = inputs
        ctx.settings = window, sign, _backend()
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(image, bank, output[1], temperature)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> Any:
        return *_SoftenBackward.apply(grad, *ctx.saved_tensors, *ctx.settings), *[None] * 6


class SoftWithGradients(torch.autograd.Function):
    """``Soften`` for ordinary tensors, which skips the dispatcher and keeps the kernel's layout."""

    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        bank: Tensor,
        window: Window,
        rank: Rank,
        sign: int,
        temperature: Tensor,
    ) -> Tensor:
        values, state = primitives.soften(image, bank, window, rank, sign, temperature)
        ctx.settings = window, sign, chosen.get()
        ctx.save_for_backward(image, bank, state, temperature)
        return values.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        window, sign, backend = ctx.settings
        *saved, temperature = ctx.saved_tensors
        if not is_recorded(grad):
            operands = (grad, *saved, window, sign, temperature)
            found = run_on(backend, primitives.soften_backward, *operands)
        else:
            found = _SoftenBackward.apply(
                grad, *saved, temperature, Whole(window.pack()), sign, backend
            )
        return *found, None, None, None, None


class _SoftenBackward(torch.autograd.Function):
    generate_vmap_rule = True
    backward = jvp = staticmethod(_refuse)

    @staticmethod
    def forward(*args: Any) -> Any:
        return ops.soft_scatter(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, since no derivative follows."""


def _register(operator: Any, function: Any) -> None:
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        if modes.is_in_forward_mode():
            raise NotImplementedError(ops.NO_FORWARD_MODE)
        function.setup_context(ctx, inputs, output)

    torch.library.register_autograd(operator, function.backward, setup_context=setup_context)


_register(ops.select, Select)
_register(ops.scatter, Scatter)
_register(ops.soft_select, Soften)


def apply_select(
    image: Tensor, bank: Tensor, ranks: Tensor | None, window: list[int], *numbers: int
) -> Tensor:
    k, sign, quantile = numbers
    return Select.apply(image, bank, ranks, Whole(window), k, sign, True, quantile, False)[0]


def apply_soften(
    image: Tensor,
    bank: Tensor,
    ranks: Tensor | None,
    temperature: Tensor,
    window: list[int],
    *numbers: int,
) -> Tensor:
    return Soften.apply(image, bank, ranks, temperature, Whole(window), *numbers)[0]


def admit_to_graphs() -> None:
    """Let the compiler's back end trace these Functions; its front end rejects any with a jvp.

    Doing this on import would import the compiler. So the compiler calls it as it traces, which is
    what the mark below asks for.
    """
    torch.compiler.allow_in_graph([apply_select, apply_soften])


admit_to_graphs._dynamo_marked_constant = True  # type: ignore[attr-defined]
