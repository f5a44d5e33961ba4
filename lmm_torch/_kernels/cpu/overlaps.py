"""The primitive on overlaps, by the compiled function of ``connected/matching.py``."""

import torch
from torch import Tensor

from .. import overlaps as primitives
from ..connected import matching
from .launch import compiled


@primitives.overlaps.kernel("cpu")
def overlaps(first: Tensor, second: Tensor) -> Tensor:
    maps = (y.contiguous().numpy().ravel() for y in (first, second))
    return torch.from_numpy(compiled(matching.count_pairs)(*maps))
