"""One mask file for each class and picture."""

from pathlib import Path

from ..._io.decoded import Array
from ..._io.names import Listed, Missing, PairedFiles, list_images
from .._labels import read_mask
from .annotated import Annotated
from .folders import IMAGES, LABELS, MASKS, Layout, all_splits, child, is_split, subfolders
from .names import class_name, listed_names, with_background
from .painting import Canvas


def _class_folders(root: Path) -> list[Path]:
    found = subfolders(child(root, *LABELS, *MASKS))
    return [] if all(map(is_split, found)) else found


class PerClass(Annotated):
    """``images/x.png`` with ``labels/<class name>/x.png``; see ``SegmentationDataset``.

    A picture needs no file for a class that it does not show.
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
