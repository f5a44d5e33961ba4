"""Fundus datasets, as their owners lay them out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from ..._checks import check_choice
from ..._io.files import PathLike
from ..._io.names import PairedFiles, list_images
from .._datasets import ReadingOptions, SegmentationDataset
from .folders import Layout, child, matching, optional_masks


class _FundusSet(SegmentationDataset):
    framing_name = "fundus"


class _WithObservers(_FundusSet):
    def __init__(
        self,
        root: PathLike,
        transforms: Callable[..., Any] | None = None,
        *,
        observer: int = 1,
        **options: Unpack[ReadingOptions],
    ) -> None:
        if observer not in (1, 2):
            raise ValueError(f"observer must be 1 or 2, got {observer!r}")
        self.observer = observer
        super().__init__(root, transforms, **options)


class DRIVE(_WithObservers):
    """DRIVE's ``"test"`` or ``"training"`` split. Items are as in ``SegmentationDataset``.

    ``root`` holds ``test/`` and ``training/``, or is one of them. Only the test split has
    ``observer=2``.

    Args:
        root: the folder.
        split: ``"test"`` or ``"training"``.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        observer: whose labels to read, 1 or 2.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    def __init__(
        self,
        root: PathLike,
        split: str = "test",
        transforms: Callable[..., Any] | None = None,
        *,
        observer: int = 1,
        **options: Unpack[ReadingOptions],
    ) -> None:
        check_choice(split, "split", ("test", "training"))
        self.split = split
        super().__init__(root, transforms, observer=observer, **options)

    @classmethod
    def recognises(cls, root: Path) -> bool:
        """Its ``mask/`` holds fields of view, and must never be taken for the labels."""
        if child(root, "labels").is_dir():
            return False
        return child(root, "1st_manual").is_dir() or bool(matching(root, r"\d\d_(test|training)"))

    def _layout(self, root: Path) -> Layout:
        folder = root if child(root, "images").is_dir() else child(root, self.split)
        labels = child(folder, "1st_manual" if self.observer == 1 else "2nd_manual")
        images = list_images(child(folder, "images"))
        return Layout(images, PairedFiles(labels, "label"), optional_masks(child(folder, "mask")))


class STARE(_WithObservers):
    """STARE, gzipped or not. Observer 1 is ``ah`` and 2 is ``vk``; see ``SegmentationDataset``.

    Args:
        root: the folder.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        observer: whose labels to read, 1 or 2.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    IMAGE_NAME = r"im\d{4}"

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return bool(matching(root, rf"{cls.IMAGE_NAME}\.(ah|vk)"))

    def _layout(self, root: Path) -> Layout:
        initials = "ah" if self.observer == 1 else "vk"
        labels = matching(root, rf"{self.IMAGE_NAME}\.{initials}")
        folder = labels[0].parent if labels else root / f"labels-{initials}"
        return Layout(matching(root, self.IMAGE_NAME), PairedFiles(folder, "label", labels or None))


class CHASE_DB1(_WithObservers):
    """CHASE_DB1, with ``observer`` 1 or 2. Items are as in ``SegmentationDataset``.

    Args:
        root: the folder.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        observer: whose labels to read, 1 or 2.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    IMAGE_NAME = r"image_\d\d[lr]"

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return bool(matching(root, rf"{cls.IMAGE_NAME}_(1st|2nd)ho"))

    def _layout(self, root: Path) -> Layout:
        labels = matching(root, self.IMAGE_NAME + ("_1stho" if self.observer == 1 else "_2ndho"))
        return Layout(matching(root, self.IMAGE_NAME), PairedFiles(root, "label", labels))


class HRF(_FundusSet):
    """HRF: ``images/``, ``manual1/`` and ``mask/``. Items are as in ``SegmentationDataset``.

    Args:
        root: the folder.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.
    """

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return child(root, "manual1").is_dir() and not child(root, "labels").is_dir()

    def _layout(self, root: Path) -> Layout:
        images = list_images(child(root, "images"))
        labels = child(root, "manual1")
        return Layout(images, PairedFiles(labels, "label"), optional_masks(child(root, "mask")))
