"""nnU-Net's folders, for pictures of two axes."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._images import intensities
from ..._io.files import FileError
from ..._io.images import read_image
from ..._io.names import Listed, list_images, stem_of
from ..._io.text import MEGABYTE, read_json
from ...models import Framing
from .base import MALFORMED, WithSplits, malformed
from .folders import Layout, child
from .names import ClassTable, class_name


def _table_in(content: dict[str, Any], path: Path) -> ClassTable | None:
    pairs = content.get("labels", {}).items()
    if content.get("regions_class_order") or any(isinstance(value, list) for _, value in pairs):
        raise FileError(
            path,
            "its key regions_class_order is not supported: classes cannot overlap here; remove it, "
            "and give each label one number",
        )
    # Its first version maps numbers to names, and its second names to numbers.
    if all(key.isdecimal() and isinstance(value, str) for key, value in pairs):
        names = {int(key): class_name(value) for key, value in pairs}
    else:
        names = {int(value): class_name(key) for key, value in pairs}
    ignore = tuple(value for value, name in names.items() if name == "ignore")
    kept = {value: names[value] for value in sorted(names) if value not in ignore}
    return ClassTable(kept, ignore) if len(kept) > 1 else None


class NnUNet(WithSplits):
    """``imagesTr/x_0000.png`` with ``labelsTr/x.png``; see ``SegmentationDataset``.

    ``x_0001.png`` and so on are further bands. ``dataset.json`` names the classes.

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
        return child(root, "imagestr").is_dir()

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        has_test_labels = cls.recognises(root) and child(root, "labelsts").is_dir()
        return ["train", "test"] if has_test_labels else []

    def _layout(self, root: Path) -> Layout:
        self.split = self.split or "train"
        ending = "ts" if self.split == "test" else "tr"
        cases = dict[str, list[Path]]()
        for path in list_images(child(root, f"images{ending}")):
            cases.setdefault(re.sub(r"_\d{4}$", "", stem_of(path)), []).append(path)
        folder = child(root, f"labels{ending}")
        drawn = {stem_of(path): path for path in list_images(folder)}
        self._bands = {first: rest for first, *rest in cases.values()}
        labels = {files[0]: drawn[case] for case, files in cases.items() if case in drawn}
        return Layout(list(self._bands), Listed(folder, labels))

    def _picture(self, path: Path, framing: Framing) -> tuple[Tensor, Tensor | None]:
        image, region = super()._picture(path, framing)
        for other in self._bands[path]:
            band = read_image(other, self.bits, **self.reading)
            if band.shape[1:] != image.shape[1:]:
                raise FileError(other, f"wrong size: it must match {path.name}")
            alike = band.dtype == image.dtype
            image = torch.cat([image, band] if alike else [intensities(image), intensities(band)])
        return image, region

    @property
    def files(self) -> list[Path]:
        return [*super().files, *(band for bands in self._bands.values() for band in bands)]

    def files_of(self, index: int) -> list[Path]:
        return [*super().files_of(index), *self._bands[self.images[index]]]

    def _class_table(self) -> ClassTable | None:
        path = Path(self.root, "dataset.json")
        if not path.is_file():
            return None
        try:
            return _table_in(read_json(path, 64 * MEGABYTE), path)
        except MALFORMED as error:
            raise malformed(path, error) from error
