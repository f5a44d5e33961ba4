"""Labelled pictures in the form that training cuts patches from."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .._io.progress import with_progress
from .._operands.images import intensities
from ..data import Classes, SegmentationDataset, read_label
from ..models import Framing
from ._sources import Source
from ._workers import ByValue, Packed

_WHOLE = slice(None)
_ANCHORS_PER_PICTURE = 16


class Example(NamedTuple):
    image: Tensor
    # The class number, which for two classes may blend; then the pixel's weight.
    targets: Tensor


def as_floats(example: Example, rows: slice = _WHOLE, columns: slice = _WHOLE) -> Example:
    image, targets = (planes[:, rows, columns] for planes in example)
    return Example(image if image.is_floating_point() else intensities(image), targets.float())


class Examples(Sequence[Example]):
    """Reads every picture once, to find faults and to count, and keeps as many as fit in memory.

    Attributes:
        sizes: how many files have each ``(H, W)``.
        pixels: how many pixels each class has, and last how many do not count.
        held: the bytes in memory.
        overflow: how many pictures did not fit there.
        by_bands: the name of a picture for each number of bands.
        digest: of the pictures and their labels.
        anchors: for each class, some of its pixels, as a picture's index, a row and a column.
    """

    def __init__(
        self, sources: list[Source], classes: Classes, framing: Framing, side: int, room: float
    ) -> None:
        self.sources, self.classes, self.framing, self.side = sources, classes, framing, side
        self.sizes: Counter[tuple[int, ...]] = Counter()
        self.pixels, self.held = torch.zeros(len(classes) + 1, dtype=torch.int64), 0
        self.kept: dict[int, Example] = {}
        self.anchors: dict[int, list[tuple[int, int, int]]] = {}
        self.overflow, self.are_bytes = 0, True
        self.by_bands: dict[int, str] = {}
        self._packed: Packed | None = None
        digest = hashlib.sha256()
        for index, source in enumerate(with_progress(sources, "reading")):
            image, label, region = self._read(source)
            self.by_bands.setdefault(len(image), source.name)
            # Anyone else's dataset may give another picture each time.
            sums = [int(x[..., ::4, ::4].double().sum()) for x in (image, label) if source.is_fixed]
            digest.update(str(sums).encode())
            self.are_bytes &= image.dtype == torch.uint8
            self.sizes[tuple(label.shape)] += 1
            numbers = label.masked_fill(~region, len(classes)).clamp_(max=len(classes))
            self.pixels += numbers.flatten().bincount(minlength=len(classes) + 1)
            self._note_anchors(index, numbers, framing.frame(region))
            if source.is_fixed and not self.overflow:
                example = self._framed(image, label, region)
                if self.held + (cost := example.image.nbytes + example.targets.nbytes) <= room:
                    self.kept[index], self.held = example, self.held + cost
            self.overflow += source.is_fixed and index not in self.kept
        self.digest = digest.hexdigest()

    def bands_with(self, others: "Examples") -> int:
        """How many a net must take. Grey pictures are given three."""
        found = {
            3 if n == 1 else n: (n, name) for n, name in (others.by_bands | self.by_bands).items()
        }
        if len(found) > 1:
            listed = " and ".join(f"{name} has {n}" for n, name in found.values())
            raise ValueError(f"all pictures must have as many bands, but {listed}")
        return next(iter(found))

    def _note_anchors(self, index: int, numbers: Tensor, frame: Any) -> None:
        box = numbers[frame.rows, frame.columns]
        places = (box.flatten() < len(self.classes)).nonzero()[:, 0]
        found = box.flatten()[places]
        for number in found.bincount().nonzero()[:, 0].tolist():
            own = places[found == number]
            for place in own[:: -(-len(own) // _ANCHORS_PER_PICTURE)].tolist():
                row, column = divmod(place, box.shape[1])
                anchor = row * frame.size[0] // box.shape[0], column * frame.size[1] // box.shape[1]
                self.anchors.setdefault(number, []).append((index, *anchor))

    def _read(self, source: Source) -> tuple[Tensor, Tensor, Tensor]:
        is_ours = isinstance(source.dataset, SegmentationDataset)
        if is_ours and source.is_fixed:
            return source.dataset.read(source.number, self.framing, self.classes)
        image, label, region = source.item()
        if image.is_floating_point() and not 0 <= image.min() <= image.max() <= 1:
            raise ValueError(
                f"{source.name}: a float image must lie in [0, 1]; normalise in the net instead"
            )
        region = self.framing.region_of(image, region)
        region = torch.ones_like(label, dtype=torch.bool) if region is None else region.bool()
        return image, label.long() if is_ours else read_label(label, self.classes), region

    def _framed(self, image: Tensor, label: Tensor, region: Tensor) -> Example:
        frame = self.framing.frame(region)
        image = frame.prepare(image, region).contiguous()
        known = label != self.classes.ignore_index
        targets = torch.stack([label * known, region & known])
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

    def __getstate__(self) -> dict[str, Any]:
        if self._packed is None:
            self._packed = Packed([part for example in self.kept.values() for part in example])
            self._unpack()
        return vars(self) | {
            "kept": dict.fromkeys(self.kept),
            "sources": ByValue(self.sources),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._unpack()

    def _unpack(self) -> None:
        views = self._packed.views() if self._packed else []
        self.kept = dict(zip(self.kept, map(Example, views[::2], views[1::2]), strict=True))

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: Any) -> Any:
        return self.kept.get(index) or self._framed(*self._read(self.sources[index]))
