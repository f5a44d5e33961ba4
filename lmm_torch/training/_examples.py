"""Labelled pictures in the form that training cuts patches from."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad
from tqdm import tqdm

from .._operands.images import intensities, plain
from .._released import framing_with
from ..data import Classes, SegmentationDataset

_WHOLE = slice(None)
_SPOTS_PER_PICTURE = 16


class Example(NamedTuple):
    image: Tensor
    # The class number, which for two classes may blend; then the pixel's weight.
    targets: Tensor


class Source(NamedTuple):
    """One picture of a dataset."""

    dataset: Any
    number: int

    @property
    def name(self) -> str:
        is_file = isinstance(self.dataset, SegmentationDataset)
        return self.dataset.images[self.number].name if is_file else str(self.number)


def as_floats(example: Example, rows: slice = _WHOLE, columns: slice = _WHOLE) -> Example:
    image, targets = (planes[:, rows, columns] for planes in example)
    return Example(image if image.is_floating_point() else intensities(image), targets.float())


class Examples(Sequence[Example]):
    """Reads every picture once, to find faults and to count, and keeps as many as fit in memory.

    Attributes:
        sizes: how many files have each ``(H, W)``.
        pixels: how many pixels each class has, and last how many do not count.
        held: the bytes in memory.
        spots: for each class, some of its pixels, as a picture's index, a row and a column.
    """

    def __init__(
        self,
        sources: list[Source],
        classes: Classes,
        diameter: float | None,
        side: int,
        room: float,
    ) -> None:
        self.sources, self.classes, self.diameter, self.side = sources, classes, diameter, side
        self.framing = framing_with(diameter=diameter)
        self.sizes: Counter[tuple[int, ...]] = Counter()
        self.pixels, self.held = torch.zeros(len(classes) + 1, dtype=torch.int64), 0
        self.kept: dict[int, Example] = {}
        self.spots: dict[int, list[tuple[int, int, int]]] = {}
        for index, source in enumerate(tqdm(sources, "reading", delay=2, leave=False)):
            image, label, fov = self._read(source)
            self.sizes[tuple(label.shape)] += 1
            numbers = label.masked_fill(~fov, len(classes)).clamp_(max=len(classes))
            self.pixels += numbers.flatten().bincount(minlength=len(classes) + 1)
            self._note_spots(index, numbers, self.framing.frame(fov))
            if len(self.kept) == index:
                example = self._framed(image, label, fov)
                if self.held + (cost := example.image.nbytes + example.targets.nbytes) <= room:
                    self.kept[index], self.held = example, self.held + cost

    def _note_spots(self, index: int, numbers: Tensor, frame: Any) -> None:
        box = numbers[frame.rows, frame.columns]
        places = (box.flatten() < len(self.classes)).nonzero()[:, 0]
        found = box.flatten()[places]
        for number in found.bincount().nonzero()[:, 0].tolist():
            own = places[found == number]
            for place in own[:: -(-len(own) // _SPOTS_PER_PICTURE)].tolist():
                row, column = divmod(place, box.shape[1])
                spot = row * frame.size[0] // box.shape[0], column * frame.size[1] // box.shape[1]
                self.spots.setdefault(number, []).append((index, *spot))

    def _read(self, source: Source) -> tuple[Tensor, Tensor, Tensor]:
        if isinstance(source.dataset, SegmentationDataset):
            return source.dataset.read(source.number, self.framing, self.classes)
        image, target = source.dataset[source.number]
        return plain(image), plain(target["label"]).long(), plain(target["fov"])

    def _framed(self, image: Tensor, label: Tensor, fov: Tensor) -> Example:
        frame = self.framing.frame(fov)
        image = frame.prepare(image, fov).contiguous()
        known = label != self.classes.ignore_index
        targets = torch.stack([label * known, fov & known])
        if frame.keeps_size:
            targets = targets[:, frame.rows, frame.columns]
            targets = targets.to(torch.uint8 if len(self.classes) <= 256 else torch.int32)
        elif len(self.classes) == 2:
            targets = frame.enter(targets.float())
        else:
            box = targets[None, :, frame.rows, frame.columns].float()
            targets = interpolate(box, frame.size, mode="nearest-exact")[0]
        margins = (0, max(self.side - frame.size[1], 0), 0, max(self.side - frame.size[0], 0))
        if not any(margins):
            return Example(image, targets)
        return Example(pad(intensities(image), margins, "replicate"), pad(targets, margins))

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: Any) -> Any:
        return self.kept.get(index) or self._framed(*self._read(self.sources[index]))
