"""Pictures that are paired with their label images by name."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from ..._io.files import PathLike
from ...models import Framing
from .._datasets import ReadingOptions, SegmentationDataset
from .._regions import read_with_region
from .folders import IMAGES, Layout, child, named_layout, plain_layout

_IMAGES_LOOKED_AT = 5


class PlainFolder(SegmentationDataset):
    """Your own pictures, paired with their labels by stem; see ``SegmentationDataset``.

    ``root`` holds ``images/`` with ``labels/`` and perhaps ``masks/``; or ``images/`` with only
    ``masks/``, which are then the labels; or ``x.jpg`` beside ``x.png``, also in sub-folders. It
    may also be a ``train/`` beside its ``trainannot/``. Given the folder of ``labels``,
    ``root`` is the folder of images.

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
        return child(root, *IMAGES).is_dir() or plain_layout(root) is not None

    def _layout(self, root: Path) -> Layout:
        if self._named is not None:
            return named_layout(root, Path(self._named))
        return plain_layout(root) or named_layout(child(root, *IMAGES), root / "labels")

    @functools.cached_property
    def is_fundus(self) -> bool:
        """Whether the pictures have a round field of view, judged on a few of them."""
        fundus: Any = Framing.named("fundus")
        votes = []
        for path in self.images[:: -(-len(self) // _IMAGES_LOOKED_AT)]:
            with contextlib.suppress(ValueError):
                picture = read_with_region(path, self._mask_of(path), Framing(), self.bits)
                votes.append(fundus.suits(*picture))
        return 2 * sum(votes) > len(votes)
