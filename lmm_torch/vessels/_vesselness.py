"""The lowest response of the vessel probes of one width, over their orientations."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels, lip, probes
from .._operands import round_half_away


class ProbeSet(NamedTuple):
    """``parts`` holds left, centre and right for each orientation in turn, in xi-space."""

    parts: Tensor
    ranks: tuple[int, ...]


@functools.lru_cache(maxsize=32)
def probe_set(
    width: int, length: int, orientations: int, centre: float, sides: float, outliers: float
) -> ProbeSet:
    parts: list[Tensor] = []
    ranks = []
    for n in range(orientations):
        probe = probes.vessel(width, 360 * n / orientations, length, centre, sides, device="cpu")
        points = int(probe[0].isfinite().sum())
        k = min(round_half_away(outliers * points) + 1, points)
        parts += probe
        ranks += [k, 1, k]
    # The common level cancels. Taking it out spares the terms its rounding.
    heights = lip.xi(torch.stack(parts).double()) - lip.xi(
        torch.tensor(sides, device="cpu").double()
    )
    return ProbeSet(heights, tuple(ranks))


def lowest_response(u: Tensor, bank: ProbeSet) -> tuple[Tensor, Tensor]:
    """For ``u`` in xi-space, ``(H, W)``: the least bump response and its orientation's number."""
    return _kernels.lowest_bump(u, bank.parts.to(u.dtype).to(u.device), bank.ranks)
