"""Whether the labelled objects are dark or bright, and how wide they are.

Whole labels show the width. Scribbles do not, so a granulometry of the pictures then finds it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._images import grey_of
from ..light import to_density
from ._examples import Example, Examples

_SIDES = (1, 3, 5, 7, 9, 13, 17, 25, 33, 49)
_PICTURES = 8
_REACH = 384
# The width is that of the square whose top-hat holds this much of the objects' contrast.
_HELD = 0.5


class Objects(NamedTuple):
    are_dark: bool
    width: float

    def __str__(self) -> str:
        return f"{'dark' if self.are_dark else 'bright'}, and about {self.width:.0f} pixels wide"


def _contrasts(example: Example) -> Tensor:
    """By how much the top-hat and the bottom-hat are higher on objects, ``(2, sides)``."""
    label, weight = example.target
    density = grey_of(to_density(example.image))[0]
    planes = torch.stack([density, -density])
    inside = (label > 0.5) & (weight > 0.5)
    outside = (label <= 0.5) & (weight > 0.5)
    found = []
    for side in _SIDES:
        hats = F.top_hat(planes, probes.box(side), M=math.inf)
        found.append(hats[:, inside].mean(1) - hats[:, outside].mean(1))
    return torch.stack(found, 1)


def _mean_width(masks: list[Tensor]) -> float:
    """The area over the centre lines' length. A blob has next to none, and is its diameter wide."""
    area = sum(int(mask.sum()) for mask in masks)
    radii = torch.cat([F.distance_transform(mask)[F.thin(mask)] for mask in masks])
    return min(area / len(radii), 2 * float(radii.mean())) if len(radii) else 1


def objects_in(examples: Examples) -> Objects | None:
    """None unless there are two classes, of which one stands out."""
    anchors = examples.anchors.get(1, [])
    if len(examples.classes) != 2 or not anchors:
        return None
    parts = []
    for index, row, column in anchors[:: math.ceil(len(anchors) / _PICTURES)]:
        rows, columns = (slice(max(at - _REACH, 0), at + _REACH) for at in (row, column))
        parts.append(examples[index].as_floats(rows, columns))
    contrasts = torch.stack([_contrasts(part) for part in parts]).nanmean(0).cummax(1).values
    polarity = int(contrasts[:, -1].argmax())
    curve = contrasts[polarity]
    if not curve[-1] > 0:
        return None
    if examples.are_scribbles:
        width = float(np.interp(_HELD * float(curve[-1]), curve, _SIDES))
    else:
        masks = [(part.target.label > 0.5) & (part.target.weight > 0.5) for part in parts]
        width = max(_mean_width(masks), 1)
    return Objects(are_dark=polarity == 0, width=round(width, 1))
