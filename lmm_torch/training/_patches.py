"""The stream of training patches, and the whole pictures of validation."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from .._images import with_channels
from ..data.transforms import Augmentation, ImageTransform
from ._examples import Example, Examples
from ._pipelines import transformed
from ._sampler import PatchSampler
from ._targets import Batch


def _in_colour(example: Example) -> Example:
    """As floats, and with three channels if it is grey."""
    image, target = example.as_floats()
    return Example(with_channels(image, 3) if len(image) == 1 else image, target)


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
        examples = self.examples
        strength = min((number + 1) / max(self.ease_in, 1), 1)
        # Stored runs resume with their random numbers in this order.
        place = self.sampler._choose(examples, number, strength)
        draws = torch.rand(2)
        example = self.sampler._cut(examples, place, self.upright)
        for transform in self.transforms:
            if isinstance(transform, Augmentation):
                image, target = _in_colour(example)
                example = Example(transform.vary(image, strength, draws), target)
            elif isinstance(transform, ImageTransform):  # These never move a pixel.
                image, target = example.as_floats()
                example = Example(transform(image), target)
            else:
                example = transformed(example, transform, examples.classes, examples.are_bytes)
        return _in_colour(example)

    def __getitem__(self, number: int) -> Example:
        with torch.random.fork_rng(devices=[]):
            seed = np.random.SeedSequence([self.seed, number]).generate_state(1)[0]
            torch.default_generator.manual_seed(int(seed))
            return self._draw(number)


def collate(examples: list[Example]) -> Batch:
    """Pictures may differ in size, so the smaller ones are padded."""
    height = max(example.image.shape[1] for example in examples)
    width = max(example.image.shape[2] for example in examples)
    grown = [example.grown_to(height, width) for example in examples]
    images = torch.stack([example.image.float() for example in grown])
    targets = torch.stack([torch.stack(example.target) for example in grown])
    return Batch(images, targets)


class WholePictures(Dataset[Example]):
    def __init__(self, examples: Examples) -> None:
        self.examples = examples

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:
        return _in_colour(self.examples[index])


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


class LateLoader(DataLoader[Any]):
    """Starts its workers when the first batch is asked for.

    Lightning makes the iterator before it restores a run's position, and workers would at once
    fetch the patches of the first epoch.
    """

    def __iter__(self) -> Any:
        yield from super().__iter__()
