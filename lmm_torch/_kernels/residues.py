"""Differences of selections, with their rules for infinities and ties."""

import torch
from torch import Tensor

from .dispatch import modes


def difference(upper: Tensor, lower: Tensor) -> Tensor:
    """A residue in xi-space. Equal infinities differ by 0."""
    gap = upper - lower
    if modes.is_readable(gap) and not gap.detach().sum().isnan():
        return gap
    fill = gap.masked_fill if torch.is_grad_enabled() else gap.masked_fill_
    return fill((upper == lower) & upper.isinf(), 0)


def never_negative(residue: Tensor) -> Tensor:
    # relu would keep its result for the backward pass, which a user's in-place edit then corrupts.
    return torch.nn.functional.threshold(residue, 0.0, 0.0)


def _lower(first: Tensor, second: Tensor) -> Tensor:
    return torch.where((second < first) | second.isnan(), second, first)


def _ordered(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The larger and the smaller. Unlike ``torch.maximum``, a tie does not split the gradient."""
    swap = (second > first) | second.isnan()
    return torch.where(swap, second, first), torch.where(swap, first, second)


def bump(left: Tensor, centre: Tensor, right: Tensor) -> Tensor:
    """A bump detector's response, from the erosions by its three parts."""
    higher, lower = _ordered(left, right)
    return difference(higher, _lower(centre, lower))
