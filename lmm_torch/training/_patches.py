"""The stream of training patches, and the whole pictures of validation."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad
from torch.utils.data import Dataset, DistributedSampler, default_collate

from .._operands.images import with_channels
from ..data.transforms import Augmentation, ImageTransform
from ._examples import Example, Examples, as_floats
from ._pipelines import transformed
from ._sampler import PatchSampler


def _in_colour(example: Example) -> Example:
    image = example.image
    return Example(with_channels(image, 3) if len(image) == 1 else image, example.targets)


@dataclasses.dataclass
class Patches(Dataset[Example]):
    """A patch depends on its number alone, so workers, processes and resumed runs all agree."""

    examples: Examples
    sampler: PatchSampler
    transforms: list[Callable[..., Any]]
    upright: bool
    ease_in: int
    seed: int

    def _draw(self, number: int) -> Example:
        examples, strength = self.examples, min((number + 1) / max(self.ease_in, 1), 1)
        # Stored runs resume with their random numbers in this order.
        place, lots = self.sampler._choose(examples, number, strength), torch.rand(2)
        example = self.sampler._cut(examples, place, self.upright)
        for transform in self.transforms:
            if isinstance(transform, Augmentation):
                image, targets = _in_colour(as_floats(example))
                example = Example(transform.vary(image, strength, lots), targets)
            elif isinstance(transform, ImageTransform):  # These never move a pixel.
                image, targets = as_floats(example)
                example = Example(transform(image), targets)
            else:
                example = transformed(example, transform, examples.classes, examples.are_bytes)
        return _in_colour(as_floats(example))

    def __getitem__(self, number: int) -> Example:
        with torch.random.fork_rng(devices=[]):
            seed = np.random.SeedSequence([self.seed, number]).generate_state(1)[0]
            torch.default_generator.manual_seed(int(seed))
            return self._draw(number)


def padded_batch(examples: list[Example]) -> Any:
    """Pictures may differ in size. What is added to the smaller ones does not count."""
    height, width = (max(example.image.shape[axis] for example in examples) for axis in (1, 2))
    grown = []
    for image, targets in examples:
        margins = (0, width - image.shape[2], 0, height - image.shape[1])
        grown.append(Example(pad(image.float(), margins, "replicate"), pad(targets, margins)))
    return default_collate(grown)


class WholePictures(Dataset[Example]):
    def __init__(self, examples: Examples) -> None:
        self.examples = examples

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:
        return _in_colour(as_floats(self.examples[index]))


class ResumableSampler(DistributedSampler[int]):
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
