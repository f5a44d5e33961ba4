"""Which picture a training patch comes from, and how it is cut."""

from typing import Any, NamedTuple

import torch

from .._checks import check_fractions
from ..data.transforms._base import chance, pick
from . import _cuts
from ._examples import Example, Examples


class Place(NamedTuple):
    picture: int
    anchor: _cuts.Anchor
    is_warped: bool


class PatchSampler:
    """Cuts random squares, mirrored or not. Unless pictures are upright, it also turns them.

    Where under a quarter of the pixels are labelled, as by scribbles, every square holds some.

    Args:
        warp: the fraction of patches that are rotated, scaled and bent.
        focus: the fraction that are cut around a pixel of a class other than the commonest, each
            class as often. Small defects would otherwise seldom be seen.
    """

    def __init__(self, warp: float = 0.7, focus: float = 0.0) -> None:
        check_fractions(warp=warp, focus=focus)
        self.warp = warp
        self.focus = focus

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

    def _cut(self, examples: Examples, place: Place, upright: bool) -> Example:
        example = examples[place.picture]
        size = examples.patch_size
        if not size:
            return example
        if place.is_warped:
            return _cuts.warp(example, size, upright, place.anchor, examples.labels_blend)
        return _cuts.crop(example, size, upright, place.anchor)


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
