"""The least response of a bank of bump detectors, which is the paper's vesselness."""

import math

import torch
from torch import Tensor

from .dispatch.backends import Composite
from .residues import bump
from .sliding import slide_centred
from .terms import Rank


@Composite
def lowest_bump(image: Tensor, parts: Tensor, ranks: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The least response on ``(H, W)``, and which detector gave it.

    ``parts`` holds a centred left, centre and right for each detector in turn, in xi-space.
    """
    lowest = torch.full_like(image, math.inf)
    winner = torch.zeros_like(image, dtype=torch.int32)
    for n in range(len(parts) // 3):
        trio = range(3 * n, 3 * n + 3)
        response = bump(*[slide_centred(image, parts[p], -1, rank=Rank(ranks[p])) for p in trio])
        better = (response < lowest) | response.isnan()
        lowest = torch.where(better, response, lowest)
        winner = winner.masked_fill(better, n)
    return lowest, winner
