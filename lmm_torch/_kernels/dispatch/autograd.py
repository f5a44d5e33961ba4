"""Derivatives of the operators.

A formula given to ``register_autograd`` alone fails under ``torch.func.grad`` and gives silent
zeros under ``jvp``. So calls go through these Functions, and recorded graphs reuse their formulas.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import primitives as reference
from ..terms import Grey
from ..window import Window, unpack
from . import modes, ops
from .backends import chosen, implementation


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
        image, bank, _, ctx.window, _, ctx.sign, *_ = inputs
        ctx.settings = _scatter_settings(image.shape, bank.shape, ctx.window, ctx.sign)
        ctx.save_for_backward(output[1])
        ctx.save_for_forward(output[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Any) -> Any:
        (index,) = ctx.saved_tensors
        return *Scatter.apply(grad, index, *ctx.settings), *[None] * 6

    @staticmethod
    def jvp(ctx: Any, image: Tensor, bank: Tensor, *_: Any) -> Any:
        (index,) = ctx.saved_tensors
        return reference.gather(image, bank, index, unpack(ctx.window), ctx.sign), None


class Selected(torch.autograd.Function):
    """Gives gradients to what a back end has already selected, on ordinary tensors.

    That skips the dispatcher, which outlasts a small filter.
    """

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, bank: Tensor, found: ops.Pair, window: Window, sign: int, M: float
    ) -> Tensor:
        ctx.shapes, ctx.window, ctx.sign, ctx.M = (image.shape, bank.shape), window, sign, M
        ctx.settings = _scatter_settings(image.shape, bank.shape, window.pack(), sign)
        ctx.save_for_backward(found[1], *(() if M == math.inf else (image, bank)))
        return found[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        index, *operands = ctx.saved_tensors
        grey = Grey(operands[0], operands[1], ctx.M) if operands else None
        if not torch.is_grad_enabled() and modes.is_eager(grad):
            grads = implementation(grad, ctx.settings[-1]).scatter(
                grad, index, *ctx.shapes, ctx.window, ctx.sign, grey, ctx.needs_input_grad[:2]
            )
        else:
            grads = _recorded_scatter(grad, index, grey, ctx.settings)
        return *grads, None, None, None, None


def _recorded_scatter(grad: Tensor, index: Tensor, grey: Grey | None, settings: Any) -> Any:
    """``scatter`` in operations that can be differentiated again, or vmapped."""
    if grey is None:
        return Scatter.apply(grad, index.int(), *settings)
    factors = reference.grey_factors(grey, index, unpack(settings[3]), settings[4])
    return [Scatter.apply(grad * factors[n], index.int(), *settings)[n] for n in (0, 1)]


class SelectedByWeights(torch.autograd.Function):
    """``Selected`` for a layer: one node from its input and its weight to its result.

    ``found`` is the result in the caller's shape, the index, and the back end's backward pass.
    """

    @staticmethod
    def forward(ctx: Any, f: Tensor, weight: Tensor, found: Any, asked: Any) -> Tensor:
        ctx.scatter, ctx.asked, ctx.shape, ctx.backend = found[2], asked, f.shape, chosen.get()
        ctx.version = weight._version
        ctx.save_for_backward(found[1], None if asked[1].M == math.inf else f)
        return found[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (index, f), (shape, weights, window, sign) = ctx.saved_tensors, ctx.asked
        grad, image = grad.reshape(index.shape), None if f is None else f.reshape(shape)
        if not torch.is_grad_enabled() and modes.is_eager(grad):
            to_image, to_weight = ctx.scatter(grad, index, image, ctx.needs_input_grad[:2])
        else:
            if image is not None and weights.weight._version != ctx.version:
                raise RuntimeError("a layer's weight was changed in place before its backward pass")
            grey = None if image is None else Grey(image, weights.bank(), weights.M)
            settings = _scatter_settings(shape, weights.shape, window.pack(), sign)
            to_image, to_bank = _recorded_scatter(grad, index, grey, (*settings[:-1], ctx.backend))
            to_weight = weights.gradient(to_bank)
        return (
            None if to_image is None else to_image.reshape(ctx.shape),
            None if to_weight is None else to_weight.reshape(weights.weight.shape),
            None,
            None,
        )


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
        return reference.gather(image, bank, index, unpack(window), sign), *[None] * 7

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
    return Select.apply(image, bank, ranks, Whole(window), k, sign, True, quantile)[0]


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
