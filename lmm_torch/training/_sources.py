"""Which pictures to train on, and which to validate on."""

import dataclasses
import fnmatch
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import IterableDataset

from .._adapters.items import Item, unpack_item
from ..data import PlainFolder, SegmentationDataset, SyntheticVessels, find_splits, open_dataset
from ..data._datasets import ReadingOptions

SYNTHETIC = "synthetic"
# A fraction of a large set would make validation take longer than training.
_MOST_HELD_OUT = 100
# Up to so many pictures, a fraction that rounds to none holds none out.
_TOO_FEW_TO_SPARE = 5


class Source(NamedTuple):
    """One picture of a dataset."""

    dataset: Any
    number: int

    @property
    def name(self) -> str:
        is_file = isinstance(self.dataset, SegmentationDataset)
        return self.dataset.images[self.number].name if is_file else f"item {self.number}"

    @property
    def is_fixed(self) -> bool:
        """Whether it may be kept. Anyone else's dataset may draw its own augmentations."""
        is_ours = isinstance(self.dataset, (SegmentationDataset, SyntheticVessels))
        return is_ours and self.dataset.transforms is None

    def item(self) -> Any:
        image, label, region = unpack_item(self.dataset[self.number])
        if label is None or label.shape != image.shape[1:]:
            raise ValueError(
                f"{self.name} must be an image (C, H, W) and a label (H, W) of its size"
            )
        return Item(image, label, region)


def as_datasets(given: Any) -> list[Any]:
    """A list may be one dataset of items, or several datasets."""
    if given is None:
        return []
    if isinstance(given, IterableDataset):
        given = list(given)
    if not len(given):
        raise ValueError("a dataset must hold at least one picture")
    is_several = isinstance(given, list) and not isinstance(given[0], (tuple, list, dict))
    return [each for one in given for each in as_datasets(one)] if is_several else [given]


def _validation_of(root: str, layout: str | None) -> list[str]:
    """``val/`` inside a root, or beside a root that is itself the ``train/``."""
    if root == SYNTHETIC:
        return []
    splits = find_splits(root, layout)
    folder = Path(os.path.abspath(root))
    if not splits and folder.name.casefold() in ("train", "training"):
        splits = find_splits(folder.parent, layout)
    return [str(splits["val"])] if "val" in splits else []


def _as_list(given: str | list[str] | None) -> list[str]:
    if given is None:
        return []
    return [str(folder) for folder in given] if isinstance(given, list) else [str(given)]


@dataclasses.dataclass
class Folders:
    """Where labelled pictures are, and how to read them; see ``SegmentationData``."""

    val_root: str | list[str] | None = None
    images: str | None = None
    labels: str | None = None
    masks: str | None = None
    val_images: str | None = None
    val_labels: str | None = None
    val_masks: str | None = None
    layout: str | None = None
    reading: ReadingOptions = dataclasses.field(default_factory=ReadingOptions)

    def __post_init__(self) -> None:
        for prefix in ("", "val_"):
            images, labels, masks = self._named(prefix)
            if (images is None) != (labels is None) or (masks and not images):
                raise ValueError(f"{prefix}images and {prefix}labels must be given together")

    def _named(self, prefix: str) -> list[Any]:
        return [getattr(self, prefix + name) for name in ("images", "labels", "masks")]

    def all_named(self, root: str | list[str] | None) -> list[Path]:
        """Every folder that the user has named."""
        folders = [
            *_as_list(root),
            *_as_list(self.val_root),
            *self._named(""),
            *self._named("val_"),
        ]
        return [Path(folder) for folder in folders if folder and folder != SYNTHETIC]

    def open(self, root: str | list[str] | None) -> tuple[list[Any], list[Any]]:
        """The datasets to train on, and those to validate on."""
        options: dict[str, Any] = {**self.reading}
        training: list[Any] = []
        for folder in _as_list(root):
            if folder == SYNTHETIC:
                training.append(SyntheticVessels())
            else:
                training.append(open_dataset(folder, "train", layout=self.layout, **options))
        if self.images:
            training.append(
                PlainFolder(self.images, labels=self.labels, masks=self.masks, **options)
            )

        validation: list[Any] = []
        if self.val_images:
            labels = self.val_labels
            masks = self.val_masks
            validation.append(PlainFolder(self.val_images, labels=labels, masks=masks, **options))
        val_roots = _as_list(self.val_root)
        if not (validation or val_roots):
            for folder in _as_list(root):
                val_roots += _validation_of(folder, self.layout)
        for folder in val_roots:
            validation.append(open_dataset(folder, "val", layout=self.layout, **options))
        return training, validation


def sources_of(datasets: list[Any]) -> list[Source]:
    return [Source(dataset, number) for dataset in datasets for number in range(len(dataset))]


def hold_out(
    sources: list[Source], asked: float | list[str], seed: int
) -> tuple[list[Source], list[Source]]:
    """Training and validation pictures, by a count, a fraction, or patterns of names."""
    shuffled = [sources[n] for n in np.random.default_rng(seed).permutation(len(sources))]
    if isinstance(asked, list):
        for pattern in asked:
            if not fnmatch.filter((source.name for source in sources), pattern):
                raise ValueError(f"validation_images: no image is named like {pattern!r}")
        held = [any(fnmatch.fnmatch(s.name, pattern) for pattern in asked) for s in shuffled]
    else:
        count = asked
        if 0 < asked < 1:
            least = 1 if len(sources) > _TOO_FEW_TO_SPARE else 0
            count = min(max(round(asked * len(sources)), least), _MOST_HELD_OUT)
        if len(sources) == 1:
            count = 0
        held = [place < count for place in range(len(sources))]
    if all(held):
        raise ValueError(
            f"validation_images={asked} leaves none of the {len(sources)} images to train on; "
            "with 0 it trains on all"
        )
    pairs = list(zip(shuffled, held, strict=True))
    training = [source for source, is_held in pairs if not is_held]
    validation = [source for source, is_held in pairs if is_held]
    return training, validation
