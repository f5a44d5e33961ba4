"""Pictures that are paired with their label images by name."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

from ..._io.classes import Classes
from ..._io.files import PathLike
from .._datasets import ReadingOptions, SegmentationDataset
from .folders import IMAGES, Layout, child, named_layout, plain_layout
from .names import listed_names, names_by_value, names_file, with_listed_names
from .stated import ClassTable
from .yolo_masks import table_beside_masks


class PlainFolder(SegmentationDataset):
    """Your own pictures, paired with their labels by stem; see ``SegmentationDataset``.

    ``root`` holds ``images/`` with ``labels/`` and perhaps ``masks/``; or ``images/`` with only
    ``masks/``, which are then the labels; or ``x.jpg`` beside ``x.png`` or ``x_mask.png``, also in
    sub-folders. It may also be a ``train/`` beside its ``trainannot/``. Given the folder of
    ``labels``, ``root`` is the folder of images.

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
