"""A bank of straight lines."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import probes


def line_bank(length: int, angles: int, device: torch.device | str | None = None) -> Tensor:
    """Footprints ``(angles, 1, length, length)`` that share half a turn. The length is odd."""
    lines = []
    for turn in range(angles):
        line = probes.line(length, 180 * turn / angles, device=device)
        rows, columns = ((length - side) // 2 for side in line.shape)
        lines.append(pad(line, (columns, columns, rows, rows)))
    return torch.stack(lines)[:, None]
