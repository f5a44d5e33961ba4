"""Labelled pictures in the form that training cuts patches from."""

import hashlib
import math
from collections import Counter
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .. import functional as F
from .. import probes
from .._images import intensities
from .._io.progress import with_progress
from ..data import Classes, SegmentationDataset, read_label
from ..models import Framing
from ._loss import Target
from ._sources import Source
from ._workers import ByValue, Packed

_WHOLE = slice(None)
# For each class. A few pictures share as many as a large set has.
_ANCHORS_PER_PICTURE = 16
_FEWEST_ANCHORS = 1024
# Labels on less of the pixels than this may be scribbles.
_SPARSE = 0.25
# Narrower ignored bands than this only line the rims of whole labels.
_UNLABELLED = 7


class Example(NamedTuple):
    image: Tensor
    target: Target

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.image, *self.target

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.tensors)

    def as_floats(self, rows: slice = _WHOLE, columns: slice = _WHOLE) -> "Example":
        image = self.image[:, rows, columns]
        if not image.is_floating_point():
            image = intensities(image)
        return Example(image, self.target.map(lambda plane: plane[rows, columns].float()))

    def grown_to(self, height: int, width: int) -> "Example":
        """What is added does not count."""
        margins = (0, max(width - self.image.shape[2], 0), 0, max(height - self.image.shape[1], 0))
        image = pad(self.image, margins, "replicate")
        return Example(image, self.target.map(lambda plane: pad(plane, margins)))


def _are_strokes(label: Tensor, region: Tensor, ignore_index: int) -> bool:
    """A whole object borders on labelled background, and a stroke on unlabelled pixels."""
    unlabelled = (label == ignore_index) & region
    if unlabelled.sum() <= (1 - _SPARSE) * region.sum():
        return False
    objects = (label > 0) & (label != ignore_index) & region
    rim = F.dilation(objects, probes.box(3)) & ~objects
    open_space = F.opening(unlabelled, probes.box(_UNLABELLED))
    return bool(open_space[rim].sum() > rim.sum() / 2)


class Examples(Sequence[Example]):
    """Reads every picture once, to find faults and to count, and keeps as many as fit in memory.

    Attributes:
        sizes: how many files have each ``(H, W)``.
        pixels: how many pixels each class has, and last how many do not count.
        sides: for each picture as the net sees it, the side of a square of its area.
        ignored_pixels: how many of those have a label value that is no class.
        bytes_held: those in memory.
        overflow: how many pictures did not fit there.
        by_bands: the name of a picture for each number of bands.
        digest: of the pictures and their labels.
        checksums: of the pictures.
        repeats: the pictures that were left out.
        anchors: for each class, some of its pixels, as a picture's index, a row and a column.
        scribbled: the indices of the pictures whose labels are strokes.
    """

    def __init__(
        self,
        sources: list[Source],
        classes: Classes,
        framing: Framing,
        zoom: float,
        patch_size: int,
        memory: float,
        without: Container[bytes] = (),
    ) -> None:
        """Pictures whose checksums are in ``without`` are left out."""
        self.sources: list[Source] = []
        self.repeats: list[Source] = []
        self._given = len(sources)
        self.classes = classes
        self.framing = framing
        self.zoom = zoom
        self.patch_size = patch_size
        self.sizes: Counter[tuple[int, ...]] = Counter()
        self.sides: list[float] = []
        self.pixels = torch.zeros(len(classes) + 1, dtype=torch.int64)
        self.kept: dict[int, Example] = {}
        self.bytes_held = 0
        self.overflow = 0
        self.anchors: dict[int, list[tuple[int, int, int]]] = {}
        self.are_bytes = True
        self.ignored_pixels = 0
        self.scribbled: set[int] = set()
        self.by_bands: dict[int, str] = {}
        self.checksums: set[bytes] = set()
        self._packed: Packed | None = None
        digest = hashlib.sha256()
        for source in with_progress(sources, "reading"):
            image, label, region = self._read(source)
            sums = []
            # Anyone else's dataset may give another picture each time.
            if source.is_fixed:
                sums = [int(planes[..., ::4, ::4].double().sum()) for planes in (image, label)]
            digest.update(str(sums).encode())
            pixels = image.contiguous().flatten().view(torch.uint8).numpy()
            checksum = hashlib.sha256(pixels.data).digest()
            if checksum in without:
                self.repeats.append(source)
                continue
            index = len(self.sources)
            self.sources.append(source)
            self.checksums.add(checksum)
            self._count(index, image, label, region)
            if source.is_fixed:
                self._keep(index, image, label, region, memory)
        self.digest = digest.hexdigest()

    def _frame(self, region: Tensor) -> Any:
        return self.framing.frame(region).zoomed(self.zoom)

    def _count(self, index: int, image: Tensor, label: Tensor, region: Tensor) -> None:
        self.by_bands.setdefault(len(image), self.sources[index].name)
        self.are_bytes &= image.dtype == torch.uint8
        self.sizes[tuple(label.shape)] += 1
        if self.classes.ignore and _are_strokes(label, region, self.classes.ignore_index):
            self.scribbled.add(index)
        self.ignored_pixels += int((label == self.classes.ignore_index).sum())
        uncounted = len(self.classes)
        numbers = label.masked_fill(~region, uncounted).clamp_(max=uncounted)
        self.pixels += numbers.flatten().bincount(minlength=uncounted + 1)
        frame = self._frame(region)
        self.sides.append(math.sqrt(math.prod(frame.size)))
        self._note_anchors(index, numbers, frame)

    def _keep(
        self, index: int, image: Tensor, label: Tensor, region: Tensor, memory: float
    ) -> None:
        if not self.overflow:
            example = self._framed(image, label, region)
            cost = example.nbytes
            if self.bytes_held + cost <= memory:
                self.kept[index] = example
                self.bytes_held += cost
                return
        self.overflow += 1

    def shrink_to(self, memory: float) -> None:
        """Let go of pictures, which are then read as needed. Grown scribbles cannot be."""
        for index in sorted(self.kept.keys() - self.scribbled):
            if self.bytes_held > memory:
                self.bytes_held -= self.kept.pop(index).nbytes

    @property
    def are_sparse(self) -> bool:
        """Whether few pixels count, be it through their labels or a small field of view."""
        return bool(self.pixels[:-1].sum() < _SPARSE * self.pixels.sum())

    @property
    def are_scribbles(self) -> bool:
        return self.are_sparse and bool(self.scribbled)

    @property
    def labels_blend(self) -> bool:
        """Whether resampling may mix them. An ignored pixel would mix in as background."""
        return len(self.classes) == 2 and not self.classes.ignore

    def bands_with(self, others: "Examples") -> int:
        """How many a net must take. Grey pictures are given three."""
        found = {}
        for bands, name in (others.by_bands | self.by_bands).items():
            found[3 if bands == 1 else bands] = f"{name} has {bands}"
        if len(found) > 1:
            listed = " and ".join(found.values())
            raise ValueError(f"all pictures must have as many bands, but {listed}")
        return next(iter(found))

    def _note_anchors(self, index: int, numbers: Tensor, frame: Any) -> None:
        box = numbers[frame.rows, frame.columns]
        height, width = box.shape
        places = (box.flatten() < len(self.classes)).nonzero()[:, 0]
        found = box.flatten()[places]
        wanted = max(_ANCHORS_PER_PICTURE, _FEWEST_ANCHORS // self._given)
        for number in found.bincount().nonzero()[:, 0].tolist():
            own = places[found == number]
            step = math.ceil(len(own) / wanted)
            for place in own[::step].tolist():
                row, column = divmod(place, width)
                anchor = index, row * frame.size[0] // height, column * frame.size[1] // width
                self.anchors.setdefault(number, []).append(anchor)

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
        numbers = label.long() if is_ours else read_label(label, self.classes)
        return image, numbers, region

    def _framed_plane(self, plane: Tensor, frame: Any) -> Tensor:
        box = plane[frame.rows, frame.columns]
        if frame.keeps_size:
            return box.to(torch.uint8 if len(self.classes) <= 256 else torch.int32)
        if self.labels_blend:
            return frame.enter(plane[None].float())[0]
        return interpolate(box[None, None].float(), frame.size, mode="nearest-exact")[0, 0]

    def _framed(self, image: Tensor, label: Tensor, region: Tensor) -> Example:
        frame = self._frame(region)
        image = frame.prepare(image, region).contiguous()
        known = label != self.classes.ignore_index
        target = Target(label * known, region & known)
        target = target.map(lambda plane: self._framed_plane(plane, frame))
        if min(frame.size) >= self.patch_size:
            return Example(image, target)
        return Example(intensities(image), target).grown_to(self.patch_size, self.patch_size)

    def unlabelled(self, index: int) -> Tensor:
        """Those pixels of an example that would count if they had a label."""
        _, label, region = self._read(self.sources[index])
        plane = region & (label == self.classes.ignore_index)
        framed = self._framed_plane(plane, self._frame(region)).bool()
        height, width = self[index].image.shape[1:]
        return pad(framed, (0, width - framed.shape[1], 0, height - framed.shape[0]))

    def __getstate__(self) -> dict[str, Any]:
        if self._packed is None:
            tensors = [tensor for example in self.kept.values() for tensor in example.tensors]
            self._packed = Packed(tensors)
            self._unpack()
        return vars(self) | {
            "kept": dict.fromkeys(self.kept),
            "sources": ByValue(self.sources),
            "repeats": [],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._unpack()

    def _unpack(self) -> None:
        views = iter(self._packed.views() if self._packed else [])
        for index in self.kept:
            self.kept[index] = Example(next(views), Target(next(views), next(views)))

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: Any) -> Any:
        return self.kept.get(index) or self._framed(*self._read(self.sources[index]))
