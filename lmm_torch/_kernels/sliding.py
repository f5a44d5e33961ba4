"""The one way from an operator to a kernel: slide a probe, and take one term of each window."""

import math

import torch
from torch import Tensor

from .._conditions import check_grey_levels
from . import primitives
from .border import IGNORED, Border
from .dispatch import autograd, modes, ops
from .dispatch.backends import Composite, Primitive, serving
from .isomorphism import density, from_density, unit_of, void_above
from .memory import is_channels_last
from .primitives import portable
from .primitives.selection import as_asked, on_floats
from .terms import FIRST, Probe, Rank, Selection, widened
from .window import Window

# Its inverse is still finite in float32.
_COLDEST = 1e-37


def slide(
    image: Tensor, probe: Probe, selection: Selection, rank: Rank = FIRST, temperature: float = 0.0
) -> Tensor:
    """``primitives.select`` with gradients, on the condition that no pixel is above ``M``.

    A temperature puts a log-sum-exp in the place of the selection, as ``primitives.soft`` explains.
    """
    if temperature or not modes.is_eager(image, probe.values):
        return _by_torch_operators(image, probe, selection, rank, temperature)
    wants_grad = torch.is_grad_enabled() and (image.requires_grad or probe.values.requires_grad)
    if wants_grad and selection.border.mode != "ignore":
        # The border's pixels have gradients too, so autograd must see them being made.
        image, window = selection.border.extend(
            widened(image).reshape(selection.image_shape), selection.window
        )
        selection = selection._replace(
            image_shape=tuple(image.shape), window=window, border=IGNORED
        )
    found = primitives.select(image, probe, selection, rank, wants_grad)
    if not found.is_checked:
        check_grey_levels(image, selection.M, "f")
    if wants_grad:
        return autograd.WithGradients.apply(image, probe.values, probe, selection, found)
    return found.values


@Composite
def slide_twice(
    image: Tensor, values: Tensor, support: Tensor | None, first: Selection, second: Selection
) -> Tensor:
    """A hard opening or closing, by the fields of a ``Probe``. ``second`` is depthwise."""
    probe = Probe(values, support)
    return slide(slide(image, probe, first), probe, second)


def slide_centred(
    image: Tensor,
    probe: Tensor,
    sign: int,
    *,
    is_reflected: bool = False,
    rate: int = 1,
    border: Border = IGNORED,
    rank: Rank = FIRST,
    temperature: float = 0.0,
    is_bank: bool = False,
) -> Tensor:
    """A classical ``slide`` with an output for each pixel, for primitives that are made of it."""
    axes = probe.dim() - 2 if is_bank else probe.dim()
    window = Window.centred(probe.shape[-axes:], is_reflected, rate)
    selection = Selection.of(image.shape, probe.shape, axes, window, sign, is_reflected, border)
    return slide(image, Probe(probe), selection, rank, temperature)


def _by_torch_operators(
    image: Tensor, probe: Probe, selection: Selection, rank: Rank, temperature: float
) -> Tensor:
    """What can be compiled, exported and transformed. Those operators are classical."""
    check_grey_levels(image, selection.M, "f")
    floats, rest = on_floats(image, selection, keeps_M=False)
    M = rest.M
    if M != math.inf and not modes.is_exporting_onnx():
        # Filling NaN with itself cuts its gradient, which the logarithm's slope would make NaN.
        floats = floats.masked_fill(~(floats <= M), math.nan)
    heights = probe.heights(math.inf, floats.dtype)
    if probe.support is None:
        heights = density(void_above(heights, M), M, precise=True)
    operands = (density(floats, M), rest.as_bank(heights), rest.window, rank, rest.sign)
    found = _soften(*operands, temperature / unit_of(M)) if temperature else _select(*operands)
    return as_asked(from_density(found, M), image.dtype, selection, keeps_M=False)


def _select(image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int) -> Tensor:
    if modes.needs_portable(rank.k):
        return portable.select(image, bank, window, rank, sign)
    if not modes.is_traced():
        serving(image)  # Refuses backend "cpu" on meta tensors too, which run no kernel.
    arguments = (image, bank, rank.per_probe, window.pack(), rank.k, sign)
    if modes.is_transformed():
        if torch.compiler.is_compiling():
            autograd.admit_to_graphs()
        return autograd.apply_select(*arguments, rank.quantile)
    # An exported graph may be differentiated later, whatever its example inputs were.
    if torch.compiler.is_exporting():
        return ops.select(*arguments, True, rank.quantile)[0]
    wants_grad = torch.is_grad_enabled() and (image.requires_grad or bank.requires_grad)
    # Only the CPU's depthwise kernels work on channels-last maps as they are.
    is_depthwise = rank.k == 1 and bank.shape[0] == image.shape[1] and bank.shape[1] == 1
    stays_last = image.is_cpu and is_depthwise and is_channels_last(image)
    return ops.select(*arguments, wants_grad, rank.quantile, stays_last)[0]


@Primitive
def softened(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: float
) -> Tensor:
    """``primitives.soften`` of ordinary tensors, with gradients. A kernel supplies its own."""
    softness = image.new_full((), temperature)
    return autograd.SoftWithGradients.apply(image, bank, window, rank, sign, softness)


def _soften(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: float
) -> Tensor:
    if modes.is_eager(image, bank):
        return softened(image, bank, window, rank, sign, max(temperature, _COLDEST))
    # A tensor, so that annealing does not compile a graph again.
    one = torch.ones((), dtype=image.dtype, device=image.device)
    softness = (one * temperature).clamp(min=_COLDEST)
    if modes.needs_portable(rank.k):
        return portable.select(image, bank, window, rank, sign, softness)
    arguments = (image, bank, rank.per_probe, softness, window.pack(), rank.k, sign, rank.quantile)
    if modes.is_traced() and not modes.is_transformed():
        return ops.soft_select(*arguments)[0]
    if torch.compiler.is_compiling():
        autograd.admit_to_graphs()
    return autograd.apply_soften(*arguments)
