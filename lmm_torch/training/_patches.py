"""The stream of augmented patches, and the whole pictures of validation."""

import contextlib
import copy
import dataclasses
import importlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torchvision import tv_tensors
from torchvision.transforms import v2

from .._adapters.items import class_numbers, unpack_item
from .._images import intensities, with_channels
from ..data import Classes
from ..data.transforms import Augmentation, ImageTransform
from ._examples import Example, Examples
from ._loss import Batch, Target
from ._sampler import PatchSampler

# Bicubic resizing overshoots by less than this.
_OVERSHOOT = 0.3


def _is_albumentations(transform: Any) -> bool:
    return any(kind.__module__.startswith("albumentations") for kind in type(transform).__mro__)


def _filling_with(ignore_index: int, transform: Any) -> Any:
    """What a rotation or a padding adds would be class 0, unless the user has said otherwise."""
    if _is_albumentations(transform) and getattr(transform, "fill_mask", None) == 0:
        transform = copy.deepcopy(transform)  # A shallow copy would call the original's methods.
        transform.fill_mask = ignore_index
    fill = getattr(transform, "_fill", None)
    if isinstance(transform, v2.Transform) and isinstance(fill, dict):
        transform = copy.copy(transform)
        transform._fill = {tv_tensors.Mask: ignore_index, **fill}
    return transform


def adapted(transform: Any, ignore_index: int) -> Any:
    """A copy of a pipeline that does not normalise, and whose added pixels do not count."""
    if type(transform).__name__ == "Normalize":
        # Validation and ``segment`` would not normalise, so the net would meet other numbers there.
        warnings.warn(
            "Normalize is left out of the transform: a net gets images in [0, 1], in training as "
            "in use. If it needs other numbers, make Normalize its first layer",
            stacklevel=1,
        )
        if _is_albumentations(transform):
            return importlib.import_module("albumentations").NoOp()
        return v2.Identity()
    steps = getattr(transform, "transforms", None)
    if not isinstance(steps, list):
        return _filling_with(ignore_index, transform)
    transform = copy.copy(transform)
    transform.transforms = [adapted(step, ignore_index) for step in steps]
    return transform


def transformed(
    example: Example, transform: Callable[..., Any], classes: Classes, as_bytes: bool
) -> Example:
    """The transform gets the image and one mask, in which what does not count is 255."""
    image = example.image
    label = example.target.numbers(classes.ignore_index)
    # Some transforms take nothing but bytes, so a patch of such a picture becomes bytes again.
    if image.dtype != torch.uint8:
        image = intensities(image).float()
        image = (image * 255).round().byte() if as_bytes else image
    if _is_albumentations(transform):
        if hasattr(transform, "set_random_seed"):
            transform.set_random_seed(int(torch.randint(2**31, ())))
        pixels = image.permute(1, 2, 0).contiguous().numpy().copy()
        mask = label.to(torch.uint8 if classes.ignore_index == 255 else torch.uint16).numpy()
        result = transform(image=pixels, mask=mask)
    else:
        result = transform(tv_tensors.Image(image.clone()), tv_tensors.Mask(label))
    image, changed, _ = unpack_item(result)
    if changed is None or changed.shape != image.shape[1:]:
        raise ValueError("transform must return the image and its mask, at one size")
    if image.is_floating_point():
        if not -_OVERSHOOT <= image.min() <= image.max() <= 1 + _OVERSHOOT:
            raise ValueError(
                f"transform gave an image from {image.min():.3g} to {image.max():.3g}, but floats "
                "must lie in [0, 1]; pass scale=True to ToDtype, and normalise in the net"
            )
        image = image.clamp(0, 1)
    label = class_numbers(changed)
    known = (label >= 0) & (label < len(classes))
    return Example(image, Target.of(label, known))


def _in_colour(example: Example) -> Example:
    """As floats, and with three channels if it is grey."""
    image, target = example.as_floats()
    return Example(with_channels(image, 3) if len(image) == 1 else image, target)


@contextlib.contextmanager
def seeded(*numbers: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        seed = np.random.SeedSequence(numbers).generate_state(1)[0]
        torch.default_generator.manual_seed(int(seed))
        yield


@dataclasses.dataclass
class Patches(Dataset[Example]):
    """A patch depends on its number alone, so workers, processes and resumed runs all agree."""

    examples: Examples
    sampler: PatchSampler
    transforms: list[Callable[..., Any]]
    upright: bool
    ease_in: int
    seed: int

    def _strength(self, number: int) -> float:
        return min((number + 1) / max(self.ease_in, 1), 1)

    def changed(self, example: Example, transforms: list[Any], number: int, draws: Any) -> Example:
        examples = self.examples
        for transform in transforms:
            if isinstance(transform, Augmentation):
                image, target = _in_colour(example)
                example = Example(transform.vary(image, self._strength(number), draws), target)
            elif isinstance(transform, ImageTransform):  # These never move a pixel.
                image, target = example.as_floats()
                example = Example(transform(image), target)
            else:
                example = transformed(example, transform, examples.classes, examples.are_bytes)
        return _in_colour(example)

    def draw(self, number: int, size: int) -> Example:
        # Stored runs resume with their random numbers in this order.
        place = self.sampler._choose(self.examples, number, self._strength(number))
        draws = torch.rand(2)
        example = self.sampler._cut(self.examples, place, self.upright, size)
        return self.changed(example, self.transforms, number, draws)

    def __getitem__(self, number: int) -> Example:
        with seeded(self.seed, number):
            return self.draw(number, self.examples.patch_size)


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
