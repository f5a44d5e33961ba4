"""How many pixels each pair of values shares in two maps."""

import torch
from torch import Tensor

from .dispatch.backends import Primitive


@Primitive
def overlaps(first: Tensor, second: Tensor) -> Tensor:
    """int64 rows of a value of each map and their shared pixels, for the pairs that share any."""
    ours, rows = first.unique(return_inverse=True)
    theirs, columns = second.unique(return_inverse=True)
    pairs, counts = (rows * len(theirs) + columns).unique(return_counts=True)
    values = (ours[pairs // len(theirs)].long(), theirs[pairs % len(theirs)].long())
    return torch.stack([*values, counts], 1)
