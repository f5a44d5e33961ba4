"""Patches for a net with a frozen encoder, which is too slow to run on each of them.

A *view* is a large patch, which is encoded once. Many small patches are cut from it, each with its
part of the features. Views are added as the run goes on, so that they leave time to train however
short it is. A patch still depends on its number alone.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.nn.functional import dropout2d
from torch.utils.data import Dataset

from .._adapters.nets import place_of
from .._images import with_channels
from ..data.transforms import ImageTransform
from ..data.transforms._base import between, chance, pick
from ..models import FoundationNet
from ._examples import Example
from ._loss import EncodedBatch
from ._patches import Patches, collate, seeded

# Beyond this many pictures, views are added no faster.
_MANY_PICTURES = 30
_MOST_PATCHES_PER_VIEW = 50
# The share of the features that a patch lacks. It is drawn here, so that a resumed run repeats it.
_DROPOUT = 0.3


class View(NamedTuple):
    example: Example
    features: Tensor

    def part(self, top: int, left: int, side: int, cell: int) -> "View":
        """In cells."""
        rows, columns = (slice(at * cell, (at + side) * cell) for at in (top, left))
        features = self.features[:, top : top + side, left : left + side]
        return View(self.example.as_floats(rows, columns), features)


def collate_views(views: list[View]) -> EncodedBatch:
    images, targets = collate([view.example for view in views])
    return EncodedBatch(images, targets, torch.stack([view.features for view in views]))


@contextlib.contextmanager
def _quick_attention(net: FoundationNet, device: torch.device) -> Iterator[None]:
    """On a CPU, torch's fused attention gains nothing from bfloat16, and two products do."""
    with contextlib.ExitStack() as changes:
        if device.type == "cpu" and torch.is_autocast_enabled("cpu"):
            for part in net.encoder.modules():
                if hasattr(part, "fused_attn"):
                    changes.enter_context(mock.patch.object(part, "fused_attn", False))
        yield


class ViewPatches(Dataset[View]):
    """Keeps the newest views that fit in ``memory`` bytes, and cuts patches from those alone."""

    def __init__(self, patches: Patches, net: FoundationNet, trainer: Any, memory: float) -> None:
        # A change of light moves no pixel, so each patch can have its own.
        self.lights = [each for each in patches.transforms if isinstance(each, ImageTransform)]
        others = [each for each in patches.transforms if each not in self.lights]
        self.patches = dataclasses.replace(patches, transforms=others)
        self.net = net
        self.trainer = trainer
        self.side = max(patches.examples.patch_size // net.cell, 1)
        # The encoder does best on views as large as the windows that it will meet.
        self.view_size = max(net.window, self.side * net.cell)
        largest = min(self.view_size, max(*patches.examples.sides, patches.examples.patch_size))
        floats_per_pixel = max(net.in_channels, 3) + 2 + net.encoder.out_channels / net.cell**2
        self.capacity = max(int(memory / (4 * floats_per_pixel * (largest + net.cell) ** 2)), 1)
        self.kept: dict[int, View] = {}

    @torch.no_grad()
    def _encode(self, image: Tensor) -> Tensor:
        device, dtype = place_of(self.net, image)
        image = with_channels(image, self.net.in_channels).to(device, dtype)
        with self.trainer.precision_plugin.forward_context(), _quick_attention(self.net, device):
            features = self.net.encode(image[None])[0]
        # The loader is outside any step, so it cannot log.
        self.trainer.progress_bar_metrics["views"] = len(self.kept) + 1
        return features.cpu()

    def _in_new_light(self, example: Example, number: int) -> Example:
        return self.patches.changed(example, self.lights, number, torch.rand(2))

    def _view(self, index: int) -> View:
        if index not in self.kept:
            with seeded(self.patches.seed, index, 1):
                example = self.patches.draw(index, self.view_size)
                example = example.grown_to(*[self.side * self.net.cell] * 2)
                image = self._in_new_light(example, index).image
            self.kept[index] = View(example, self._encode(image))
        return self.kept[index]

    def _count_by(self, number: int) -> int:
        pictures = min(len(self.patches.examples) + 2, _MANY_PICTURES)
        return max(math.isqrt(number * pictures), number // _MOST_PATCHES_PER_VIEW) + 1

    def _centre(self, view: View) -> list[float]:
        """In cells. As the sampler does, it may seek out the rarer classes, or any label at all."""
        examples = self.patches.examples
        cell = self.net.cell
        label, weight = view.example.target
        places: Any = ()
        if chance(self.patches.sampler.focus):
            commonest = int(examples.pixels[:-1].argmax())
            places = ((weight > 0.5) & (label.round() != commonest)).nonzero()
        elif examples.are_sparse:
            places = (weight > 0.5).nonzero()
        if not len(places):
            return [between(0, length / cell) for length in label.shape]
        place = places[pick(range(len(places)))].tolist()
        return [at / cell + between(-0.4, 0.4) * self.side for at in place]

    def __getitem__(self, number: int) -> View:
        count = self._count_by(number)
        oldest = max(count - self.capacity, 0)
        for index in [index for index in self.kept if index < oldest]:
            del self.kept[index]
        with seeded(self.patches.seed, number):
            view = self._view(pick(range(oldest, count)))
            extent = [length // self.net.cell for length in view.example.image.shape[1:]]
            pairs = zip(self._centre(view), extent, strict=True)
            top, left = (min(max(int(at - self.side / 2), 0), n - self.side) for at, n in pairs)
            example, features = view.part(top, left, self.side, self.net.cell)
            features = dropout2d(features[None].float(), _DROPOUT)[0]
            return View(self._in_new_light(example, number), features)
