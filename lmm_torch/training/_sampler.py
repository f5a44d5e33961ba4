"""Which picture a training patch comes from, and how it is cut."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from .._checks import check_fractions
from ..data.transforms._base import between, chance, factor, pick
from ._examples import Example, Examples
from ._loss import Target

# Upright pictures lean by up to this many radians.
_LEAN = 0.1

Anchor = tuple[int, int] | None


def _near(anchor: tuple[int, int], size: int) -> list[float]:
    return [at + between(-0.4, 0.4) * size for at in anchor]


def crop(example: Example, size: int, upright: bool, anchor: Anchor) -> Example:
    """Untouched pixels, mirrored or not and, unless upright, turned by a right angle."""
    # Drawing past the edges, then clamping, shows the rim as often as the middle.
    extent = example.image.shape[1:]
    centre = _near(anchor, size) if anchor else [between(0, n) for n in extent]
    top, left = (
        min(max(int(at - size / 2), 0), n - size) for at, n in zip(centre, extent, strict=True)
    )
    image, target = example.as_floats(slice(top, top + size), slice(left, left + size))
    is_mirrored = chance(0.5)
    turns = 0 if upright else int(between(0, 4))

    def placed(planes: Tensor) -> Tensor:
        planes = planes.flip(-1) if is_mirrored else planes
        return planes.rot90(turns, (-2, -1))

    return Example(placed(image), target.map(placed))


def warp(example: Example, size: int, upright: bool, anchor: Anchor, blends: bool) -> Example:
    """At any scale and angle, mirrored or not, and gently bent. Only two classes can blend."""
    extent = torch.tensor([example.image.shape[2], example.image.shape[1]])
    angle = between(-_LEAN, _LEAN) if upright else between(0, 2 * math.pi)
    step = 1 / (factor(0.7, 1.6) if chance(0.35) else factor(0.85, 1.2))
    turn = torch.tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    stretch = torch.tensor([factor(0.9, 1.1) * (-1 if chance(0.5) else 1), 1.0]) * step
    axis = torch.arange(size) - (size - 1) / 2
    offsets = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1) * stretch
    bend = interpolate(torch.randn(1, 2, 5, 5), size, mode="bicubic", align_corners=True)
    offsets = offsets + bend[0].permute(1, 2, 0) * between(0, size / 40)
    centre = (torch.rand(2) * 2 - 1) * (1 - size / 2 / extent)
    centre = (centre + 1) * extent / 2
    if anchor:
        row, column = _near(anchor, size)
        centre = torch.tensor([column, row]).clamp(min=size / 4).minimum(extent - size / 4)
    points = centre + offsets @ turn

    # Only the pixels that are sampled become floats.
    first = (points.amin((0, 1)).long() - 3).clamp(min=0)
    last = (points.amax((0, 1)).long() + 4).minimum(extent)
    left, top = first.tolist()
    right, bottom = last.tolist()
    image, target = example.as_floats(slice(top, bottom), slice(left, right))
    grid = ((points - first) * 2 / (last - first) - 1)[None]
    image = grid_sample(image[None], grid.to(image.dtype), "bicubic", "border", align_corners=False)
    mode = "bilinear" if blends else "nearest"

    def sampled(plane: Tensor) -> Tensor:
        return grid_sample(plane[None, None], grid, mode, "zeros", align_corners=False)[0, 0]

    return Example(image[0].clamp(0, 1), target.map(sampled))


def partly_blank(example: Example) -> Example:
    """Beyond a random line there is only grain in the colour of class 0, if the patch has any."""
    image, (label, weight) = example
    is_background = (label == 0) & (weight > 0)
    if not is_background.any():
        return example
    rows, columns = (torch.linspace(-1, 1, n) for n in label.shape)
    angle = between(0, 2 * math.pi)
    is_blank = rows[:, None] * math.sin(angle) + columns * math.cos(angle) > between(-2.5, 0.2)
    colour = image[:, is_background].median(1).values.view(-1, 1, 1)
    colour = (colour * (1 + between(0, 0.04) * torch.randn_like(label))).clamp(0, 1)
    target = Target(label.masked_fill(is_blank, 0), weight.masked_fill(is_blank, 1))
    return Example(torch.where(is_blank, colour, image), target)


class Place(NamedTuple):
    picture: int
    anchor: Anchor
    is_warped: bool


class PatchSampler:
    """Cuts random squares, mirrored or not. Unless pictures are upright, it also turns them.

    Where under a quarter of the pixels are labelled, as by scribbles, every square holds some.

    Args:
        warp: the fraction of patches that are rotated, scaled and bent.
        focus: the fraction that are cut around a pixel of a class other than the commonest, each
            class as often. Small defects would otherwise seldom be seen.
        blank: the fraction of which much or all is painted over as class 0. A net that has seen
            only crowded pictures may otherwise find objects in an empty picture.

    Raises:
        ValueError: if an argument is out of range.
    """

    def __init__(self, warp: float = 0.7, focus: float = 0.0, blank: float = 0.0) -> None:
        check_fractions(warp=warp, focus=focus, blank=blank)
        self.warp = warp
        self.focus = focus
        self.blank = blank

    def _picture(self, examples: Examples, number: int) -> int:
        return pick(range(len(examples)))

    def _choose(self, examples: Examples, number: int, strength: float) -> Place:
        index = self._picture(examples, number)
        anchor = None
        classes = []
        if self.focus and chance(self.focus):
            classes = sorted(set(examples.anchors) - {int(examples.pixels[:-1].argmax())})
        elif examples.are_sparse:
            classes = sorted(examples.anchors)
        if classes:
            index, row, column = pick(examples.anchors[pick(classes)])
            anchor = row, column
        return Place(index, anchor, (torch.rand(1) / strength).item() < self.warp)

    def _cut(self, examples: Examples, place: Place, upright: bool, size: int) -> Example:
        """``size`` is the patch's side, or the picture's if that is less; 0 for all of it."""
        example = examples[place.picture]
        size = min(size, *example.image.shape[1:])
        if not size:
            return example
        if place.is_warped:
            patch = warp(example, size, upright, place.anchor, examples.labels_blend)
        else:
            patch = crop(example, size, upright, place.anchor)
        return partly_blank(patch) if self.blank and chance(self.blank) else patch


class InOrderOf(PatchSampler):
    """Takes pictures in the order of a torch ``Sampler``, which is drawn anew for each pass."""

    def __init__(self, sampler: Any, seed: int) -> None:
        super().__init__()
        self.sampler = sampler
        self.seed = seed
        self.epoch = -1
        self.order: list[int] = []

    def _picture(self, examples: Examples, number: int) -> int:
        epoch, place = divmod(number, len(self.sampler))
        if self.epoch != epoch:
            index_of = {source.number: index for index, source in enumerate(examples.sources)}
            if len(index_of) < len(examples):
                raise ValueError("a torch Sampler needs one dataset; join them with ConcatDataset")
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self.seed + epoch)
                self.order = [index_of[n] for n in map(int, self.sampler) if n in index_of]
            self.epoch = epoch
        return self.order[place % len(self.order)]
