"""Cityscapes' folders, as published and as CVAT writes them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torchvision

from ..._io.names import Listed
from ..._io.text import read_lines
from .base import WithSplits
from .folders import SPLITS, Layout, child, images_below
from .names import ClassTable, class_name

_KNOWN = torchvision.datasets.Cityscapes.classes
_BENCHMARK = (
    "Cityscapes' labelIds are read as the 19 classes of its benchmark, and the others are ignored; "
    "to keep them all, give 34 as classes"
)


def _pictures_in(root: Path) -> Path:
    inner = child(child(root, "imgsfine"), "leftimg8bit")
    return inner if inner.is_dir() else child(root, "leftimg8bit")


def _subset(folder: Path, split: str) -> Path:
    """CVAT calls the only subset of a task ``default``."""
    return child(folder, *SPLITS.get(split, (split,)), "default")


def _frame(path: Path, folder: Path) -> str:
    name = re.sub("_(leftImg8bit|gt(Fine|Coarse)_label(Train)?Ids)$", "", path.stem)
    return (path.parent.relative_to(folder) / name).as_posix()


class Cityscapes(WithSplits):
    """``leftImg8bit/`` with ``gtFine/``, by split and city; see ``SegmentationDataset``.

    It reads ``labelTrainIds`` where those have been made, and else ``labelIds``, as the benchmark's
    19 classes. CVAT's ``label_colors.txt`` names others.

    Args:
        root: the folder.
        split: ``"train"``, ``"val"`` or ``"test"``, where a file lists the splits.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return _pictures_in(root).is_dir()

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        found = [s for s, names in SPLITS.items() if child(_pictures_in(root), *names).is_dir()]
        if len(found) == 1 or child(root, "label_colors.txt").is_file():
            return found
        # As published, the test split's labels are blank.
        return [split for split in found if split != "test"]

    def _layout(self, root: Path) -> Layout:
        self.split = self.split or "train"
        source = _subset(_pictures_in(root), self.split)
        folder = _subset(child(root, "gtfine", "gtcoarse"), self.split)
        images = images_below(source)
        files = images_below(folder)
        self._has_train_ids = any("labelTrainIds" in path.name for path in files)
        kind = "labelTrainIds" if self._has_train_ids else "labelIds"
        by_frame = {_frame(path, folder): path for path in files if path.stem.endswith(kind)}
        frames = {image: _frame(image, source) for image in images}
        labels = {image: by_frame[frame] for image, frame in frames.items() if frame in by_frame}
        return Layout(images, Listed(folder, labels))

    def _class_table(self) -> ClassTable | None:
        listed = child(Path(self.root), "label_colors.txt")
        if listed.is_file():
            lines = [re.sub(r"^(\d+\s+){3}", "", text) for _, text in read_lines(listed)]
            return ClassTable(dict(enumerate(map(class_name, lines))))
        if self._has_train_ids:
            return None
        scored = {each.id: each.name for each in _KNOWN if not each.ignore_in_eval}
        rest = tuple(each.id for each in _KNOWN if each.ignore_in_eval and each.id >= 0)
        return ClassTable(scored, rest, _BENCHMARK)

    def _value_names(self) -> Mapping[Any, str]:
        known = {each.train_id if self._has_train_ids else each.id: each.name for each in _KNOWN}
        return {**known, **super()._value_names()}
