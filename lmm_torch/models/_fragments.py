"""A prior on shape: objects come in pieces as large as the labelled ones."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from .. import functional as F
from .. import probes
from .._checks.arguments import check_fractions
from .._operands.images import pad_to_multiple

_CELL = 8
# In cells: the square whose cover is judged, and how far an object is followed from there.
_SIDE = 9
_STEPS = 20
# At most this fraction of the labelled pixels may lie in pieces that would be dropped.
_GIVEN_UP = 0.05
# A net finds less of an object than its label shows.
_FOUND = 0.85
# Asking for more drops whole trees of vessels that are sparser than the labelled ones.
_MOST_COVER = 0.4


def _cells(planes: Tensor) -> Tensor:
    return max_pool2d(pad_to_multiple(planes, _CELL), _CELL)


def _regrown(marker: Tensor, mask: Tensor, like: Tensor) -> Tensor:
    """A bounded reconstruction of the cells, at each pixel of ``like``."""
    grown = torch.minimum(marker, mask)
    for _ in range(_STEPS):
        grown = torch.minimum(max_pool2d(grown, 3, 1, 1), mask)
    pixels = interpolate(grown, scale_factor=_CELL)
    return pixels.narrow(-2, 0, like.shape[-2]).narrow(-1, 0, like.shape[-1])


def cover_in(masks: Sequence[Tensor]) -> float:
    """The ``least_cover`` that spares nearly all these masks' pixels, and most of their objects."""
    of_pixels = []
    of_objects = []
    for mask in masks:
        cells = _cells(mask[None, None].float())
        shares = avg_pool2d(cells, _SIDE, 1, _SIDE // 2, count_include_pad=False)
        covers = _regrown(shares, cells, mask)[0, 0][mask]
        numbers = F.label(mask)[mask].long()
        best = torch.zeros(int(numbers.max()) + 1).scatter_reduce(0, numbers, covers, "amax")
        of_pixels.append(covers)
        of_objects.append(best[numbers.unique()])
    cover = min(torch.cat(of_pixels).quantile(_GIVEN_UP), torch.cat(of_objects).median())
    return round(min(_FOUND * float(cover), _MOST_COVER), 2)


class FragmentOpening(Module):
    """An opening by reconstruction, whose marker is a rank filter.

    It keeps what covers ``least_cover`` of the cells of a square, and what is joined to that. It is
    flat, so it does the same to logits and to probabilities, ``(N, 1, H, W)``. It leaves training
    patches alone, since they cut objects short.
    """

    def __init__(self, least_cover: float | None) -> None:
        super().__init__()
        check_fractions(least_cover=least_cover or 0)
        self.least_cover = least_cover

    def allow(self, masks: Sequence[Tensor]) -> None:
        """Take the cover of these objects, unless a lower one is set."""
        cover = cover_in(masks) if masks else 0.0
        self.least_cover = cover if self.least_cover is None else min(cover, self.least_cover)

    def forward(self, scores: Tensor) -> Tensor:
        if self.training or not self.least_cover or scores.shape[1] > 1:
            return scores
        cells = _cells(scores)
        square = probes.box(_SIDE, device=scores.device)
        marker = F.quantile(cells, square, 1 - self.least_cover, M=math.inf).to(cells.dtype)
        return torch.minimum(scores, _regrown(marker, cells, scores))

    def describe(self) -> str | None:
        if not self.least_cover:
            return None
        return (
            f"pieces that cover under {self.least_cover:.0%} of a square of {_SIDE * _CELL} pixels "
            "are dropped, as the labels have few; --model.net.init_args.least_cover 0 keeps them"
        )
