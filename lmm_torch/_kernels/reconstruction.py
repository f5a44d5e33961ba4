"""Geodesic reconstruction, on the order of the values."""

import itertools

import torch
from torch import Tensor

from .dispatch import modes
from .dispatch.backends import Composite
from .sliding import slide_centred
from .terms import EXACT_IN_FLOAT32

# Asking whether a reconstruction has settled costs a pass, and on a GPU a wait.
_STEPS_PER_CHECK = 8


def places_of(values: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """The values in order, and each one's place there as a float. Equal ones keep their order."""
    ordered, order = values.flatten().sort(descending=sign < 0, stable=True)
    exact = torch.float32 if values.numel() <= EXACT_IN_FLOAT32 else torch.float64
    places = torch.arange(values.numel(), dtype=exact, device=values.device)
    return ordered, torch.scatter(places, 0, order, places).view(values.shape)


def values_at(ordered: Tensor, places: Tensor) -> Tensor:
    return ordered.index_select(0, places.flatten().long()).view(places.shape)


@Composite
def reconstruct(pair: Tensor, footprint: Tensor, sign: int, iterations: int | None) -> Tensor:
    """Spread ``pair[0]`` under (``sign`` 1) or over (-1) ``pair[1]``, each ``(N, D, H, W)``.

    Each value is replaced by its place in the order, so that a result names its own source.
    """
    ordered, (front, limit) = places_of(pair, sign)
    front = checked = torch.minimum(front, limit)
    for step in itertools.count(1) if iterations is None else range(1, iterations + 1):
        front = slide_centred(front, footprint, 1, is_reflected=True).clamp(front, limit)
        if step % _STEPS_PER_CHECK == 0:
            may_ask = iterations is None or modes.is_readable(front)
            if may_ask and torch.equal(front, checked):
                break
            checked = front
    return values_at(ordered, front)
