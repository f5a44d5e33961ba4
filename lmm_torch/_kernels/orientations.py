"""Classical morphology on ``(N, C, orientations, H, W)``, with a probe for each channel that turns.

A probe is a weight and a support, each ``(C, 1, side, side)``.
"""

import math

import torch
from torch import Tensor

from .border import Border
from .dispatch.backends import Composite
from .residues import difference
from .sliding import slide_centred
from .turning import turn


def turned_bank(weight: Tensor, support: Tensor, count: int) -> Tensor:
    """``(C * count, 1, side, side)``."""
    is_inside = (support > 0.5) & (weight != -math.inf)
    heights, is_inside = turn(weight[:, 0], is_inside[:, 0], count)
    return heights.masked_fill(~is_inside, -math.inf).flatten(0, 1).unsqueeze(1)


def lifting_signs(like: Tensor) -> Tensor:
    """Even channels erode, which is minus a dilation of their negative."""
    parities = torch.arange(like.shape[1], device=like.device) % 2
    return (2 * parities - 1).to(like.dtype)


@Composite
def lift(
    u: Tensor, weight: Tensor, support: Tensor, count: int, rate: int, temperature: float
) -> Tensor:
    """From ``(N, C, 1, H, W)``: the erosion or the dilation by each turned probe, less ``u``."""
    signs = lifting_signs(u).view(-1, 1, 1, 1)
    own = u * signs
    bank = turned_bank(weight, support, count)
    found = slide_centred(
        own[:, :, 0], bank, 1, is_reflected=True, rate=rate, temperature=temperature, is_bank=True
    )
    return difference(found.unflatten(1, (len(weight), count)), own) * signs


@Composite
def oriented(
    x: Tensor,
    weight: Tensor,
    support: Tensor,
    across: Tensor,
    sign: int,
    rate: int,
    temperature: float,
) -> Tensor:
    """A dilation (``sign`` 1) or an erosion (-1) in the plane and round the circle."""

    def slid(image: Tensor, bank: Tensor, rate: int, mode: str) -> Tensor:
        return slide_centred(
            image,
            bank,
            sign,
            is_reflected=sign > 0,
            rate=rate,
            border=Border(mode),
            temperature=temperature,
            is_bank=True,
        ).reshape(x.shape)

    def in_the_plane(x: Tensor) -> Tensor:
        return slid(x.flatten(1, 2), turned_bank(weight, support, x.shape[2]), rate, "ignore")

    def round_the_circle(x: Tensor) -> Tensor:
        return slid(x.flatten(3), across[:, None, :, None], 1, "circular")

    # In opposite orders, the dilation and the erosion are each other's adjoint.
    return round_the_circle(in_the_plane(x)) if sign > 0 else in_the_plane(round_the_circle(x))


@Composite
def pool(x: Tensor) -> Tensor:
    """The maximum over the orientations."""
    # Unlike amax, max gives a tie's whole gradient to the first.
    return x.max(2).values if x.requires_grad or torch.compiler.is_exporting() else x.amax(2)
