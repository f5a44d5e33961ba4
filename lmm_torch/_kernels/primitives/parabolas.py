"""The highest of a line's parabolas, in plain torch."""

import math

import torch
from torch import Tensor


def parabola_sources(lines: Tensor, weights: Tensor) -> tuple[Tensor]:
    """For each point of ``(count, length)``, where ``line[y] - weight (x - y)**2`` is highest."""
    places = torch.arange(lines.shape[1], dtype=lines.dtype, device=lines.device)
    best = torch.full_like(lines, -math.inf)
    found = torch.zeros_like(lines, dtype=torch.int64)
    for place in range(lines.shape[1]):
        term = lines[:, place, None] - weights[:, None] * (places - place).square()
        wins = (term > best) | term.isnan()
        best = torch.where(wins, term, best)
        found.masked_fill_(wins, place)
    return (found,)
