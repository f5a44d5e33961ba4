"""Pictures that are paired by name with a label image, or with one mask for each class."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

from ..._io.classes import Classes
from ..._io.decoded import Array
from ..._io.files import PathLike
from ..._io.names import Listed, Missing, PairedFiles, list_images
from .._datasets import ReadingOptions, SegmentationDataset
from .._labels import read_mask
from .base import Annotated, Canvas
from .folders import (
    IMAGES,
    LABELS,
    MASKS,
    Layout,
    all_splits,
    child,
    is_split,
    named_layout,
    plain_layout,
    subfolders,
)
from .names import (
    ClassTable,
    class_name,
    listed_names,
    names_by_value,
    names_file,
    with_background,
    with_listed_names,
)
from .yolo import table_beside_masks


class PlainFolder(SegmentationDataset):
    """Your own pictures, paired with their labels by stem; see ``SegmentationDataset``.

    ``root`` holds ``images/`` with ``labels/`` and perhaps ``masks/``; or ``images/`` with only
    ``masks/``, which are then the labels; or ``x.jpg`` beside ``x.png`` or ``x_mask.png``, also in
    sub-folders. It may also be a ``train/`` beside its ``trainannot/``. Given the folder of
    ``labels``, ``root`` is the folder of images.

    Args:
        root: the folder.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        labels: the folder of the labels, if ``root`` is that of the images.
        **options: as in ``SegmentationDataset``.

    Raises:
        FileError: if the folder is not in this layout, or when an item is read, if one of its files
            is damaged or does not fit the others.

    Examples:
        >>> len(data.PlainFolder("my_data/val/images", labels="my_data/val/labels"))
        2
    """

    def __init__(
        self,
        root: PathLike,
        transforms: Callable[..., Any] | None = None,
        *,
        labels: PathLike | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        self._named = labels
        super().__init__(root, transforms, **options)

    @classmethod
    def recognises(cls, root: Path) -> bool:
        layout = plain_layout(root)
        return layout is not None and bool(layout.labels.files)

    def _layout(self, root: Path) -> Layout:
        if self._named is not None:
            return named_layout(root, Path(self._named))
        return plain_layout(root) or named_layout(child(root, *IMAGES), root / "labels")

    def _value_names(self) -> Mapping[Any, str]:
        return super()._value_names() or dict(enumerate(listed_names(Path(self.root))))

    def classes_of(self, family: list[Any], *asked: Any) -> Classes:
        found = super().classes_of(family, *asked)
        listed = names_file(Path(self.root))
        if found.names or listed is None or self._class_table():
            return found
        return with_listed_names(found, listed)

    def _class_table(self) -> ClassTable | None:
        table = child(Path(self.root), "_classes.csv")
        if table.is_file():
            return ClassTable(names_by_value(table))
        return table_beside_masks(Path(self.root))


def _class_folders(root: Path) -> list[Path]:
    found = subfolders(child(root, *LABELS, *MASKS))
    return [] if all(map(is_split, found)) else found


class PerClass(Annotated):
    """``images/x.png`` with ``labels/<class name>/x.png``; see ``SegmentationDataset``.

    A picture needs no file for a class that it does not show.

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
        return child(root, *IMAGES).is_dir() and any(map(list_images, _class_folders(root)))

    def _masks_of(self, image: Path) -> dict[str, Path]:
        found = {}
        for name, masks in self._folders.items():
            try:
                found[name] = masks.find(image)
            except Missing:
                continue
        return found

    def _layout(self, root: Path) -> Layout:
        images = list_images(child(root, *IMAGES))
        self._folders = {class_name(f.name): PairedFiles(f, "mask") for f in _class_folders(root)}
        found = {
            class_name(folder.name)
            for split in all_splits(root)
            for folder in _class_folders(split)
        }
        self._names = with_background([*listed_names(root), *sorted(found)])
        firsts = {}
        for image in images:
            files = list(self._masks_of(image).values())
            if files:
                firsts[image] = files[0]
        labels = Listed(child(root, *LABELS, *MASKS), firsts)
        labels.files = [path for masks in self._folders.values() for path in masks.files]
        return Layout(images, labels)

    def files_of(self, index: int) -> list[Path]:
        return [*super().files_of(index), *self._masks_of(self.images[index]).values()]

    def _numbers(self, image: Path, size: tuple[int, ...]) -> Array:
        canvas = Canvas(size)
        for name, path in self._masks_of(image).items():
            canvas.paint(read_mask(path, size).numpy(), self._number(name))
        return canvas.label
