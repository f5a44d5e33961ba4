"""Labelled pictures on disk."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset

from .._io.classes import Classes
from .._io.depth import Bits, SharedBits
from .._io.files import FileError, PathLike
from .._io.names import warn_of_unread
from ..models import Framing
from ._class_finding import Asked, Ignored
from ._labels import find_classes, read_label
from ._layouts.folders import Layout, fields_of_view
from ._regions import read_with_region


class ReadingOptions(TypedDict, total=False):
    """How a dataset reads its files: as in ``read_label``, and ``bits`` as in ``read_image``."""

    masks: PathLike | None
    classes: Asked
    ignore: Ignored
    invert: bool
    bits: Bits


class SegmentationDataset(VisionDataset):
    """The base of the datasets. Files are read on access, and a bad one raises ``FileError``.

    An item is ``(image, target)``. The image is a ``tv_tensors.Image`` ``(C, H, W)`` as
    ``read_image`` gives it. The target maps ``"label"`` and ``"fov"`` to ``tv_tensors.Mask``
    ``(H, W)``. The label is bool for two classes with nothing to ignore, and else as
    ``read_label`` gives it. The bool field of view says which pixels count. Without masks it is
    estimated for fundus photographs, and is the whole of any other picture.

    Args:
        root: the folder.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        **options: ``classes``, ``ignore`` and ``invert`` as in ``read_label``, and ``bits`` as in
            ``read_image``. ``masks`` names a folder of fields of view, or one file for all.

    Attributes:
        images: the images' paths.
        has_masks: whether the fields of view come from files.
    """

    def __init__(
        self,
        root: PathLike,
        transforms: Callable[..., Any] | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        super().__init__(Path(root), transforms)
        if unknown := set(options) - set(ReadingOptions.__annotations__):
            raise TypeError(f"unknown argument {unknown.pop()!r}")
        if not Path(root).is_dir():
            raise FileError(root, "no such folder")
        images, self._labels, self._masks = self._layout(Path(root))
        if masks := options.get("masks"):
            self._masks = fields_of_view(Path(masks), self._labels)
        listed = set(images)
        self.images = [path for path in images if path.with_suffix("") not in listed]
        self.has_masks, self._options = self._masks is not None, options
        self.bits: Bits = options.get("bits") or SharedBits(self.images)
        for folder in {path.parent for path in self.images}:
            warn_of_unread(folder)
        if not self.images:
            raise FileError(root, f"no images found for the layout of {type(self).__name__}")

    @classmethod
    def recognises(cls, root: Path) -> bool:
        """Whether one set, or one split of a set, is laid out in this way."""
        raise NotImplementedError

    def _layout(self, root: Path) -> Layout:
        raise NotImplementedError

    @property
    def files(self) -> list[Path]:
        """Every image, label and mask of the set."""
        return [*self.images, *self._labels.files, *(self._masks.files if self._masks else [])]

    @property
    def labels(self) -> list[Path]:
        """The label of each image that has one."""
        found = []
        for path in self.images:
            with contextlib.suppress(FileError):
                found.append(self._labels.find(path))
        return found

    @functools.cached_property
    def classes(self) -> Classes:
        """What the labels' values mean, in every file alike. The first use reads them all."""
        get: Any = self._options.get
        return find_classes(self.labels, get("classes"), get("ignore"), get("invert", False))

    def classes_for(self, trained: Any) -> Classes:
        """How to read the labels for a model: as in its training, unless options say otherwise."""
        is_told = any(self._options.get(name) for name in ("classes", "invert"))
        if is_told or not isinstance(trained, Classes) or trained == Classes():
            return self.classes
        return find_classes([], trained, self._options.get("ignore"))

    @property
    def is_fundus(self) -> bool:
        """Whether the pictures have a round field of view."""
        return True

    def _mask_of(self, path: Path) -> Path | None:
        return self._masks.find(path) if self._masks else None

    def read_picture(self, index: int, estimate_fov: Framing | bool) -> tuple[Tensor, Tensor]:
        """The image and the region of ``read``."""
        framing, path = estimate_fov, self.images[index]
        if not isinstance(framing, Framing):
            framing = Framing.named("fundus" if framing else "whole")
        image, region = read_with_region(path, self._mask_of(path), framing, self.bits)
        return image, torch.ones(image.shape[1:], dtype=torch.bool) if region is None else region

    def read(
        self, index: int, estimate_fov: Framing | bool, classes: Classes | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """An item as a plain image, an int64 label and the bool region, with no transforms.

        Args:
            index: of the item.
            estimate_fov: the framing that finds the region if there is no mask; or whether to
                search for a fundus camera's disc.
            classes: in place of the set's own, so that several sets can share theirs.
        """
        image, region = self.read_picture(index, estimate_fov)
        path = self._labels.find(self.images[index])
        return image, read_label(path, classes or self.classes, size=image.shape[1:]), region

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> Any:
        image, label, fov = self.read(index, self.is_fundus)
        if len(self.classes) == 2 and not self.classes.ignore:
            label = label.bool()
        target = {"label": tv_tensors.Mask(label), "fov": tv_tensors.Mask(fov)}
        item = tv_tensors.Image(image), target
        return item if self.transforms is None else self.transforms(*item)
