"""The stream of training patches, and the whole pictures of validation."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset, DistributedSampler

from .._operands.draws import chance, pick
from .._operands.images import with_channels
from ..data.transforms import _random as _appearance
from . import _cuts
from ._examples import Example, Examples, as_floats


class Recipe(NamedTuple):
    """The arguments of ``SegmentationData`` that shape a patch."""

    seed: int
    patch_size: int
    upright: bool
    warp: float
    camera: float
    lighting: float
    faults: float
    blots: float
    focus: float
    ease_in: int


class Patches(Dataset[Example]):
    """A patch depends on its number alone, so workers, processes and resumed runs all agree."""

    def __init__(self, examples: Examples, recipe: Recipe) -> None:
        self.examples, self.recipe = examples, recipe
        commonest = int(examples.pixels[:-1].argmax())
        self.rare = sorted(set(examples.spots) - {commonest})

    def _draw(self, strength: float) -> Example:
        recipe = self.recipe
        index, spot = pick(range(len(self.examples))), None
        if recipe.focus and chance(recipe.focus):
            index, row, column = pick(self.examples.spots[pick(self.rare)])
            spot = row, column
        example = self.examples[index]
        warp, camera, lighting = (torch.rand(3) / strength).tolist()
        if warp < recipe.warp:
            blends = len(self.examples.classes) == 2
            image, targets = _cuts.warp(example, recipe.patch_size, recipe.upright, spot, blends)
        else:
            image, targets = _cuts.crop(example, recipe.patch_size, recipe.upright, spot)
        if recipe.blots and chance(recipe.blots * strength):
            image = _appearance.add_blots(image)
        if camera < recipe.camera:
            image = _appearance.change_camera(image)
        if recipe.faults and chance(recipe.faults * strength):
            image = _appearance.add_faults(image)
        elif lighting < recipe.lighting:
            image = _appearance.change_lighting(image)
        return Example(image, targets)

    def __getitem__(self, number: int) -> Example:
        with torch.random.fork_rng(devices=[]):
            seed = np.random.SeedSequence([self.recipe.seed, number]).generate_state(1)[0]
            torch.default_generator.manual_seed(int(seed))
            return self._draw(min((number + 1) / max(self.recipe.ease_in, 1), 1))


class Wholes(Dataset[Example]):
    def __init__(self, examples: Examples) -> None:
        self.examples = examples

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:
        image, targets = as_floats(self.examples[index])
        return Example(with_channels(image, 3), targets)


class FreshNumbers(DistributedSampler[int]):
    """This process's patch numbers that no earlier epoch has used.

    ``position`` gives how many of this epoch's numbers a resumed run has already had.
    """

    def __init__(self, count: int, processes: int, rank: int, position: Callable[[], int]) -> None:
        super().__init__(range(count * processes), processes, rank, shuffle=False)  # type: ignore[arg-type]
        self.position = position

    def __iter__(self) -> Iterator[int]:
        skipped = self.position()
        for number in itertools.islice(super().__iter__(), skipped, None):
            yield self.epoch * self.total_size + number
