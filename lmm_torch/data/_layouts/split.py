"""The base of the layouts whose own files or folders tell their splits apart."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from ..._io.files import FileError, PathLike
from .._datasets import ReadingOptions, SegmentationDataset
from .folders import split_named


class WithSplits(SegmentationDataset):
    """Takes ``split``, by name or in the second place, as in ``COCO(root, "test")``."""

    def __init__(
        self,
        root: PathLike,
        transforms: Callable[..., Any] | str | None = None,
        *,
        split: str | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        if isinstance(transforms, str):
            split = self._listed_split(root, transforms)
            transforms = None
        self.split = split
        super().__init__(root, transforms, **options)

    def _listed_split(self, root: PathLike, name: str) -> str:
        split = split_named(name)
        listed = self.splits(Path(root))
        if split is None or split not in listed:
            cause = f"it lists no {name} split; its splits are: {', '.join(listed) or 'none'}"
            raise FileError(root, cause)
        return split
