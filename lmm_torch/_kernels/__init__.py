"""The one primitive behind every operator: the k-th largest of pixel plus height in a window.

Every call picks its path here.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import parabolic as parabolic  # It registers an operator for exported programs.
from . import primitives as reference
from .border import IGNORED, Border
from .dispatch import autograd, modes, ops
from .dispatch.backends import implementation
from .isomorphism import clamp_to_black, void_above, xi, xi_inverse
from .primitives import portable
from .residues import bump
from .terms import Rank, StackTaps, Weights
from .window import Window

EXACT_IN_FLOAT32 = 1 << 24
# Its inverse is still finite in float32.
_COLDEST = 1e-37
# Asking whether a reconstruction has settled costs a pass, and on a GPU a wait.
_STEPS_PER_CHECK = 8


def _wants_grad(image: Tensor, bank: Tensor) -> bool:
    return torch.is_grad_enabled() and (image.requires_grad or bank.requires_grad)


def select(image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int) -> Tensor:
    """Differentiable selection in xi-space; ``reference`` states its rules."""
    wants_grad = _wants_grad(image, bank)
    if modes.is_eager(image, bank):
        return _select_now(image, bank, window, rank, sign, math.inf)
    if modes.needs_portable(rank.k):
        return portable.select(image, bank, window, rank, sign)
    if not modes.is_traced():
        implementation(image)  # Refuses backend "cpu" on meta tensors too, which run no kernel.
    arguments = (image, bank, rank.per_probe, window.pack(), rank.k, sign)
    if modes.is_transformed():
        if torch.compiler.is_compiling():
            autograd.admit_to_graphs()
        return autograd.apply_select(*arguments, rank.quantile)
    # An exported graph may be differentiated later, whatever its example inputs were.
    return ops.select(*arguments, wants_grad or torch.compiler.is_exporting(), rank.quantile)[0]


def _select_now(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, M: float
) -> Tensor:
    run = implementation(image).select
    if not _wants_grad(image, bank):
        return run(image, bank, window, rank, sign, False, M)[0]
    found = run(image.detach(), bank.detach(), window, rank, sign, True, M)
    return autograd.Selected.apply(image, bank, found, window, sign, M)


def soft_select(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: float
) -> Tensor:
    """``select`` with a log-sum-exp; ``reference.soft`` explains it."""
    # A tensor, so that annealing does not compile a graph again.
    softness = (torch.ones((), dtype=image.dtype, device=image.device) * temperature).clamp(
        min=_COLDEST
    )
    if modes.needs_portable(rank.k):
        pivot = portable.select(image, bank, window, rank, sign)
        return reference.soften_around(pivot, image, bank, window, rank, sign, softness)[0]
    arguments = (image, bank, rank.per_probe, softness, window.pack(), rank.k, sign, rank.quantile)
    if modes.is_traced() and not modes.is_transformed():
        return ops.soft_select(*arguments)[0]
    if torch.compiler.is_compiling():
        autograd.admit_to_graphs()
    return autograd.apply_soften(*arguments)


def _shortcut(name: str, image: Tensor, bank: Tensor) -> Callable[..., Any] | None:
    """A back end's optional function, if it has it and the tensors are ordinary."""
    if not modes.is_eager(image, bank):
        return None
    return getattr(implementation(image), name, None)


def select_grey(
    image: Tensor,
    bank: Tensor,
    window: Window,
    border: Border,
    rank: Rank,
    sign: int,
    M: float,
    is_flat: bool,
    check: Callable[[], Tensor],
) -> Tensor:
    """``select`` from grey levels to grey levels, with no logarithm unless a graph is recorded.

    ``check`` raises for invalid operands, and gives the bank to use. It is skipped where a kernel
    has seen them all.
    """
    wants_grad = _wants_grad(image, bank)
    if wants_grad:
        (image, window), border = border.extend(image, window), IGNORED
    fused = _shortcut("select_grey", image, bank)
    if fused and (found := fused(image, bank, window, border, rank, sign, wants_grad, M, is_flat)):
        if window.stride != (1, 1, 1) or window.rate != (1, 1, 1):
            check()
        if not wants_grad:
            return found[0]
        return autograd.Selected.apply(image, bank, found, window, sign, math.inf if is_flat else M)
    bank = check()
    image, window = border.extend(image, window)
    if is_flat:
        return clamp_to_black(select(void_above(image, M), bank, window, rank, sign), M)
    if modes.is_eager(image, bank):
        return _select_now(image, bank, window, rank, sign, M)
    if M != math.inf and not modes.is_exporting_onnx():
        # Filling NaN with itself cuts its gradient, which the slope of xi would make NaN.
        image = image.masked_fill(~(image <= M), math.nan)
    u, w = xi(image, M), xi(void_above(bank, M), M, precise=True)
    return xi_inverse(select(u, w, window, rank, sign), M)


def integer_selection(image: Tensor, footprint: Tensor) -> Callable[..., Tensor] | None:
    """The back end's ``select_integers``, if it has one and the tensors are ordinary."""
    return _shortcut("select_integers", image, footprint)


def select_weights(
    image: Tensor, weights: Weights, window: Window, rank: Rank, sign: int, with_index: bool
) -> tuple[Tensor, Tensor, Callable[..., Any]] | None:
    """``select_grey`` from a layer's weights, on ordinary tensors, and its backward pass.

    It is None if the back end has no such shortcut, or leaves these operands to the general path.
    """
    run = getattr(implementation(image), "select_weights", None)
    return run and run(image, weights, window, rank, sign, with_index)


def weighted_mean(image: Tensor, bank: Tensor, alpha: Tensor, window: Window) -> Tensor | None:
    """Of each window's terms by ``exp(alpha term)``, if the back end has a shortcut for these."""
    run = _shortcut("weighted_mean", image, bank)
    return run(image, bank, alpha, window) if run and modes.is_eager(alpha) else None


def dilates_stacks(image: Tensor, *others: Tensor) -> bool:
    """Whether the back end has ``dilate_stacks``, and the tensors are ordinary."""
    return modes.is_eager(image, *others) and hasattr(implementation(image), "dilate_stacks")


def dilate_stacks(
    image: Tensor, signs: Tensor, steps: Sequence[tuple[StackTaps, Tensor]]
) -> Tensor | None:
    """As in ``cpu.stacks``. Each step is its taps and their heights."""
    return implementation(image).dilate_stacks(image, signs, *zip(*steps, strict=True))


def max_plus(items: Tensor, weights: Tensor) -> Tensor | None:
    """``(items[:, None] + weights).amax(2)``, if the back end has a shortcut for these operands."""
    find = _shortcut("dense_winners", items, weights)
    winners = find(items, weights) if find else None
    if winners is None:
        return None
    return items.gather(1, winners) + weights.gather(1, winners.T).T


def places_of(values: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """The values in order, and each one's place there as a float. Equal ones keep their order."""
    ordered, order = values.flatten().sort(descending=sign < 0, stable=True)
    exact = torch.float32 if values.numel() <= EXACT_IN_FLOAT32 else torch.float64
    places = torch.arange(values.numel(), dtype=exact, device=values.device)
    return ordered, torch.scatter(places, 0, order, places).view(values.shape)


def reconstruct(
    pair: Tensor, footprint: Tensor, window: Window, sign: int, iterations: int | None
) -> Tensor:
    """Spread ``pair[0]`` under (``sign`` 1) or over (-1) ``pair[1]``, each ``(N, 1, D, H, W)``.

    Each value is replaced by its place in the order, so that a result names its own source.
    """
    flood = _shortcut("flood", pair, footprint) if iterations is None else None
    if flood and not _wants_grad(pair, footprint):
        return flood(pair, footprint, window, sign)
    ordered, places = places_of(pair, sign)
    if flood:
        front = flood(places, footprint, window, 1)
    else:
        front, limit = places
        front = checked = torch.minimum(front, limit)
        footprint = footprint.to(places.dtype)
        steps = itertools.count(1) if iterations is None else range(1, iterations + 1)
        may_stop = iterations is None or modes.is_readable(front)
        for step in steps:
            front = select(front, footprint, window, Rank(), 1).clamp(front, limit)
            if may_stop and step % _STEPS_PER_CHECK == 0:
                if torch.equal(front, checked):
                    break
                checked = front
    return ordered.index_select(0, front.flatten().long()).view(front.shape)


def lowest_bump(image: Tensor, parts: Tensor, ranks: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The least response of many bump detectors on ``(H, W)``, and which of them gave it.

    ``parts`` holds a centred left, centre and right for each detector in turn, in xi-space.
    """
    margin = (0, parts.shape[1] // 2, parts.shape[2] // 2)
    window = Window((1, 1, 1), (1, 1, 1), margin, margin)
    u, bank = image[None, None, None], parts[:, None, None]
    fused = None if _wants_grad(u, bank) else _shortcut("lowest_bump", u, bank)
    if fused and (found := fused(u, bank, ranks, window)) is not None:
        return found[0].view(image.shape), found[1].view(image.shape)
    lowest, winner = torch.full_like(image, math.inf), torch.zeros_like(image, dtype=torch.int32)
    for n in range(len(parts) // 3):
        trio = range(3 * n, 3 * n + 3)
        response = bump(*(select(u, bank[p, None], window, Rank(ranks[p]), -1) for p in trio))
        response = response.view(image.shape)
        better = (response < lowest) | response.isnan()
        lowest, winner = torch.where(better, response, lowest), winner.masked_fill(better, n)
    return lowest, winner


def select_centred(image: Tensor, footprint: Tensor, sign: int) -> Tensor:
    shape = (1,) * (3 - footprint.dim()) + footprint.shape
    margin = tuple([n // 2 for n in shape])
    bank = torch.where(footprint, 0.0, -math.inf).to(image.dtype).view(1, 1, *shape)
    planes = image.reshape(len(image), 1, *shape[: 3 - footprint.dim()], *image.shape[1:])
    window = Window((1, 1, 1), (1, 1, 1), margin, margin)
    return select(planes, bank, window, Rank(), sign).view(image.shape)
