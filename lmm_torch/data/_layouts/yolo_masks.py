"""Ultralytics' semantic masks."""

from pathlib import Path

from ..._io.files import FileError
from ..._io.names import Listed, Missing, list_images, mirrored
from .data_yaml import DataYaml, beside
from .folders import Layout
from .names import BACKGROUND
from .split import WithSplits
from .stated import ClassTable


def table_beside_masks(root: Path) -> ClassTable | None:
    """Without ``masks_dir``, the names are those of polygons, and leave the background out."""
    config = DataYaml.of_set(root, "masks_dir")
    if config is None or "masks_dir" not in config.keys:
        return None
    names = config.names
    if len(names) == 1:
        names = dict(enumerate([BACKGROUND, *names.values()]))
    return ClassTable(names, () if 255 in names else (255,))


class YOLOMasks(WithSplits):
    """``images/`` with the label images that ``data.yaml`` names as its ``masks_dir``.

    See ``SegmentationDataset``. Their values are the numbers of its ``names``; 255 does not count.
    """

    @classmethod
    def recognises(cls, root: Path) -> bool:
        return bool(cls.splits(root))

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        config = DataYaml.in_folder(root, "masks_dir")
        return config.splits if config and "masks_dir" in config.keys else []

    def _layout(self, root: Path) -> Layout:
        config = DataYaml.in_folder(root, "masks_dir")
        name = config.keys.get("masks_dir") if config else None
        if config is None or not isinstance(name, str) or Path(name).name in ("", ".."):
            raise FileError(root, "its data.yaml must name a folder as masks_dir")
        images = config.images(self.split or "train")
        pairs: dict[Path, Path] = {}
        for folder in dict.fromkeys(path.parent for path in images):
            masks = beside(folder, root, Path(name).name)
            if masks != folder and masks.is_dir():
                own = [path for path in images if path.parent == folder]
                pairs |= mirrored(own, folder, list_images(masks), masks)
        if not pairs:
            raise Missing(root / name, "it holds no label of any picture")
        return Layout(images, Listed(root / name, pairs))

    def _class_table(self) -> ClassTable | None:
        return table_beside_masks(Path(self.root))
