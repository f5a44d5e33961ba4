"""Label images in the folder trees of nnU-Net and of Cityscapes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import torchvision
from torch import Tensor

from ..._io.files import FileError
from ..._io.images import read_image
from ..._io.names import list_images, stem_of
from ..._io.pairing import Listed
from ..._io.text import MEGABYTE, read_json
from ..._operands.images import intensities
from ...models import Framing
from .annotated import MALFORMED, malformed
from .folders import SPLITS, Layout, child, subfolders
from .split import WithSplits


def _images_below(folder: Path) -> list[Path]:
    return [path for each in (folder, *subfolders(folder)) for path in list_images(each)]


class NnUNet(WithSplits):
    """``imagesTr/x_0000.png`` with ``labelsTr/x.png``; see ``SegmentationDataset``.

    ``x_0001.png`` and so on are further bands. ``dataset.json`` names the classes.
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

    def _value_names(self) -> Mapping[Any, str]:
        path = Path(self.root, "dataset.json")
        if not path.is_file():
            return {}
        try:
            pairs = read_json(path, 64 * MEGABYTE).get("labels", {}).items()
            # Its first version maps numbers to names, and its second names to numbers or lists.
            found = {v: k for k, v in pairs if isinstance(v, int)}
            return found or {int(k): str(v) for k, v in pairs if k.isdecimal()}
        except MALFORMED as error:
            raise malformed(path, error) from error


class Cityscapes(WithSplits):
    """``leftImg8bit/`` with ``gtFine/``, by split and city; see ``SegmentationDataset``.

    It reads ``labelTrainIds`` where those have been made, and else ``labelIds``.
    """

    is_fundus = False

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return child(root, "leftimg8bit").is_dir()

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        found = [split for split in SPLITS if child(child(root, "leftimg8bit"), split).is_dir()]
        # As published, the test split's labels are blank.
        return [split for split in found if split != "test" or len(found) == 1]

    def _layout(self, root: Path) -> Layout:
        self.split = self.split or "train"
        images = _images_below(child(child(root, "leftimg8bit"), self.split))
        folder = child(child(root, "gtfine", "gtcoarse"), self.split)
        files = _images_below(folder)
        has_train_ids = any("labelTrainIds" in path.name for path in files)
        self._kind = "labelTrainIds" if has_train_ids else "labelIds"
        by_frame = {p.stem.rsplit("_", 2)[0]: p for p in files if p.stem.endswith(self._kind)}
        labels = {}
        for image in images:
            frame = image.stem.rsplit("_", 1)[0]
            if frame in by_frame:
                labels[image] = by_frame[frame]
        return Layout(images, Listed(folder, labels))

    def _value_names(self) -> Mapping[Any, str]:
        known = torchvision.datasets.Cityscapes.classes
        return {c.id if self._kind == "labelIds" else c.train_id: c.name for c in known}
