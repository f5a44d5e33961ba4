"""Grow scribbles on thin objects out to the objects' rims."""

import math

import torch
from scipy import ndimage
from torch import Tensor

from .. import functional as F
from .. import probes
from .._checks import check_fractions
from .._images import grey_of
from ..light import to_density
from ._examples import Example, Examples
from ._loss import Target
from ._objects import Objects, objects_in

_WIDEST = 20
# In widths of the objects.
_BLUR = 0.16
_HAT_SIDE = 3.5
_REACH = 2.0
# Strokes on objects must have this many times the top-hat of those on the background.
_STANDS_OUT = 1.5
# In fractions of a stroke's contrast. The level rises by so much with each width from the stroke,
# and a band below it is neither object nor background.
_RISE = 0.4
_DOUBT = 0.1
# A stroke is taken to have at least this much of the usual contrast, or it would grow into noise.
_FAINTEST = 0.7


def _top_hat(image: Tensor, objects: Objects) -> Tensor:
    density = grey_of(to_density(image))[0].float()
    heights = density if objects.are_dark else -density
    denoised = torch.from_numpy(ndimage.gaussian_filter(heights.numpy(), _BLUR * objects.width))
    side = 2 * round(_HAT_SIDE * objects.width / 2) + 1
    return F.top_hat(denoised, probes.box(side), M=math.inf)


class GrowScribbles:
    """Completes scribbles of two classes, where the objects are thin and stand out by their tone.

    A stroke along an object says nothing of its width. So near each stroke, the pixels whose
    top-hat is comparable to the stroke's become the object, and the others its background. Whole
    labels, also of a part of a picture, stay as they are. So do scenes, wide objects, masked
    pixels, and pictures that are not kept in memory.

    Args:
        level: the fraction of a stroke's contrast that the pixels next to it must have.
        ground: the weight with which the pixels that are still unlabelled count as background.
            Scribbles show the classes in like shares, while thin objects are rare.

    Raises:
        ValueError: if an argument is out of range.
    """

    def __init__(self, level: float = 0.3, ground: float = 0.2) -> None:
        check_fractions(level=level, ground=ground)
        self.level = level
        self.ground = ground

    def _grown(self, example: Example, unlabelled: Tensor, objects: Objects) -> Target | None:
        label, weight = example.target.map(Tensor.float)
        is_drawn = weight > 0.5
        strokes = is_drawn & (label > 0.5)
        hat = _top_hat(example.image, objects)
        usual = float(hat[strokes].median())
        if not usual > _STANDS_OUT * hat[is_drawn & ~strokes].median():
            return None
        # A wide stroke's own rim is no measure of the object's contrast.
        peaks = F.dilation(hat * strokes, probes.disc(max(objects.width / 2, 1)), M=math.inf)
        distance, (rows, columns) = ndimage.distance_transform_edt(~strokes, return_indices=True)
        widths_away = torch.from_numpy(distance / objects.width)
        share = hat / peaks[rows, columns].clamp(min=_FAINTEST * usual)
        is_near = (widths_away <= _REACH) & unlabelled
        is_alike = is_near & (share > self.level + _RISE * widths_away)
        inside = F.reconstruction(strokes, strokes | is_alike)
        level = (self.level + _RISE * widths_away).clamp(max=0.7)
        outside = is_near & (share < level - _DOUBT)
        weight = torch.where(is_drawn | inside | outside, 1, self.ground * (unlabelled & ~is_near))
        return Target(inside.float(), weight.float())

    def _apply(self, examples: Examples) -> int:
        """Returns in how many pictures the scribbles have grown."""
        objects = objects_in(examples) if examples.are_scribbles else None
        if objects is None or objects.width > _WIDEST:
            return 0
        count = 0
        for index in sorted(examples.scribbled & set(examples.kept)):
            example = examples.kept[index]
            target = self._grown(example, examples.unlabelled(index), objects)
            if target is not None:
                examples.kept[index] = Example(example.image, target)
                count += 1
        return count
