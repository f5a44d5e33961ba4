"""Labelled pictures on disk."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset

from .._checks import check_choice
from .._io.class_finding import Asked, Ignored, find_classes
from .._io.classes import Classes, asked_classes
from .._io.decoded import Array
from .._io.files import FileError, PathLike
from .._io.images import Bits, ModelBits, SharedBits
from .._io.label_file import object_ids
from .._io.names import Missing, refuse_unread, some_of, warn_of_unread
from ..models import Framing, Settings
from . import _orientation
from ._labels import read_label, read_with_region
from ._layouts.folders import Layout, fields_of_view
from ._layouts.names import ClassTable, as_in_table


class ReadingOptions(TypedDict, total=False):
    """How a dataset reads its files; see ``SegmentationDataset``."""

    masks: PathLike | None
    framing: Framing | None
    classes: Asked
    ignore: Ignored
    invert: bool
    instances: bool
    object_ids: bool
    skip_unlabelled: bool
    labels_on: str | None
    bits: Bits
    value_range: Sequence[float] | None
    keep_alpha: bool | None


class SegmentationDataset(VisionDataset):
    """The base of the datasets. Files are read on access, and a bad one raises ``FileError``.

    An item is ``(image, target)``. The image is a ``tv_tensors.Image`` ``(C, H, W)`` as
    ``read_image`` gives it. The target maps ``"label"`` and ``"fov"`` to ``tv_tensors.Mask``
    ``(H, W)``. The label is bool for two classes with nothing to ignore, and else as
    ``read_label`` gives it. The bool field of view says which pixels count. Without masks it is
    the whole picture, except in the layouts of fundus sets or with a ``framing``.

    Args:
        root: the folder.
        transforms: takes and returns image and target, as ``torchvision.transforms.v2`` does.
        **options: ``classes``, ``ignore`` and ``invert`` as in ``read_label``; ``bits``,
            ``value_range`` and ``keep_alpha`` as in ``read_image``. ``masks`` names a folder of
            fields of view, or one file for all. ``instances`` makes every value but 0 one
            foreground. ``skip_unlabelled`` leaves out pictures that have no label. ``labels_on``
            is ``"upright"`` or ``"stored"``: how a picture with an EXIF turn was labelled.
            ``object_ids`` adds ``"objects"`` to the target, as ``read_objects`` gives them.

    Attributes:
        images: the images' paths.
        skipped: those of the images that ``skip_unlabelled`` left out.
        has_masks: whether the fields of view come from files.
        layout: its key in ``LAYOUTS``.
        relatives: gives the other splits of its set, whose labels share in deciding the classes.

    Raises:
        FileError: if a file is damaged or does not fit the others, or the classes of the labels are
            unclear.
    """

    layout = ""
    framing_name = "whole"
    relatives: Callable[[], list[Any]] = list

    def __init__(
        self,
        root: PathLike,
        transforms: Callable[..., Any] | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        super().__init__(Path(root), transforms)
        unknown = set(options) - set(ReadingOptions.__annotations__)
        if unknown:
            raise TypeError(f"unknown argument {unknown.pop()!r}")
        if not Path(root).is_dir():
            raise FileError(root, "no such folder")
        images, self._labels, self._masks = self._layout(Path(root))
        masks = options.get("masks")
        if masks:
            self._masks = fields_of_view(Path(masks), self._labels)
        listed = set(images)
        self.images = [path for path in images if path.with_suffix("") not in listed]
        self.has_masks = self._masks is not None
        self._options = options
        check_choice(options.get("labels_on") or "upright", "labels_on", ("upright", "stored"))
        self.skipped: list[Path] = []
        if options.get("skip_unlabelled"):
            self._skip_unlabelled()
        self.bits: Bits = options.get("bits") or SharedBits(self._pictures_of_all_splits)
        for folder in {path.parent for path in self.images}:
            warn_of_unread(folder)
        if not self.images:
            refuse_unread(Path(root))
            raise FileError(root, f"no images found for the layout of {type(self).__name__}")

    @classmethod
    def recognises(cls, root: Path) -> bool:
        """Whether one set, or one split of a set, is laid out in this way."""
        raise NotImplementedError

    @classmethod
    def splits(cls, root: Path) -> list[str]:
        """For a layout that lists its splits itself, and so takes ``split``: those in a root."""
        return []

    def _layout(self, root: Path) -> Layout:
        raise NotImplementedError

    def _pictures_of_all_splits(self) -> list[Path]:
        return [path for each in (self, *self.relatives()) for path in each.images]

    def _skip_unlabelled(self) -> None:
        self.skipped = [path for path in self.images if self._lacks_label(path)]
        if self.skipped:
            skipped = set(self.skipped)
            self.images = [path for path in self.images if path not in skipped]
            warnings.warn(f"skipped for want of a label: {some_of(self.skipped)}", stacklevel=1)

    def _lacks_label(self, image: Path) -> bool:
        try:
            self._labels.find(image)
        except FileError as error:
            return isinstance(error, Missing)
        return False

    def _class_table(self) -> ClassTable | None:
        """What its label images' values mean, where the layout's own files tell."""
        return None

    def _value_names(self) -> Mapping[Any, str]:
        """The name of each label value, where the layout tells."""
        table = self._class_table()
        return table.names if table else {}

    @property
    def files(self) -> list[Path]:
        """Every image, label and mask of the set."""
        return [*self.images, *self._labels.files, *(self._masks.files if self._masks else [])]

    def files_of(self, index: int) -> list[Path]:
        """Those that an item is read from."""
        image = self.images[index]
        found = [image]
        for companions in filter(None, (self._labels, self._masks)):
            with contextlib.suppress(FileError):
                found.append(companions.find(image))
        return found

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
        asked = asked_classes(get("classes"), get("instances", False))
        family = [self] if isinstance(asked, (Classes, Sequence)) else [self, *self.relatives()]
        return self.classes_of(family, asked, get("ignore"), get("invert", False))

    def classes_of(self, family: list[Any], *asked: Any) -> Classes:
        """The classes that it shares with other sets. The rest is as in ``find_classes``."""
        labels = [path for each in family for path in each.labels]
        table = self._class_table()
        found = find_classes(labels, *(as_in_table(table, labels, *asked) if table else asked))
        return found if found.names else found.named(self._value_names())

    @property
    def class_names(self) -> list[str] | None:
        """A name for each class number, or None if the files give none."""
        is_named = self._value_names() or getattr(self._options.get("classes"), "names", None)
        return list(self.classes.names) if is_named and self.classes.names else None

    @property
    def reading(self) -> dict[str, Any]:
        """Those options of ``read_image`` that a model must remember."""
        options: Any = self._options
        names = ("value_range", "keep_alpha")
        return {name: options[name] for name in names if options.get(name) is not None}

    def as_trained(self, model: Any) -> Self:
        """The same set, read as in a model's training unless its own options say otherwise."""
        settings = Settings.of(model) or Settings()
        same = copy.copy(self)
        options: Any = {**self._options, **settings.reading, **self.reading}
        if Settings.of(model):
            options.setdefault("keep_alpha", False)
        same._options = options
        if Settings.of(model) and isinstance(self.bits, SharedBits):
            same.bits = ModelBits(settings.bits)
        is_told = any(options.get(name) for name in ("classes", "invert", "instances"))
        if settings.classes not in (None, Classes()) and not is_told:
            same.classes = find_classes([], settings.classes, options.get("ignore"))
        return same

    @property
    def framing(self) -> Framing:
        """It finds the field of view of an item that has no mask."""
        return self._options.get("framing") or Framing.named(self.framing_name)

    def _picture(self, path: Path, framing: Framing) -> tuple[Tensor, Tensor | None]:
        mask = self._masks.find(path) if self._masks else None
        return read_with_region(path, mask, framing, self.bits, **self.reading)

    def _label(self, image: Path, size: tuple[int, ...], classes: Classes) -> Tensor:
        return read_label(self._labels.find(image), classes, size=size)

    @functools.cached_property
    def _turned(self) -> dict[Path, int]:
        return _orientation.find(self.images, self._labels, self._options.get("labels_on"))

    def read_picture(self, index: int, estimate_fov: Framing | bool) -> tuple[Tensor, Tensor]:
        """The image and the region of ``read``."""
        framing = estimate_fov
        path = self.images[index]
        if not isinstance(framing, Framing):
            framing = Framing.named("fundus" if framing else "whole")
        image, region = self._picture(path, framing)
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
        path = self.images[index]
        read = functools.partial(self._label, path, classes=classes or self.classes)
        return image, self._upright(read, path, image.shape[1:]), region

    def _upright(self, read: Callable[..., Tensor], path: Path, size: tuple[int, ...]) -> Tensor:
        turn = self._turned.get(path, 1)
        return _orientation.upright_label(read, path, size, turn, self._options.get("labels_on"))

    def _object_ids(self, image: Path, is_object: Array) -> Array:
        label = self._labels.find(image)
        if not self._options.get("instances"):
            raise FileError(
                label,
                "its values are read as classes. If they number objects, pass instances=True; else "
                "functional.label or labels.split numbers a label's connected components",
            )
        return object_ids(label, is_object)

    def read_objects(self, index: int, size: tuple[int, ...] | None = None) -> Tensor:
        """An item's object numbers, as int64 ``(H, W)``; 0 on the background and what is ignored.

        With ``instances`` they are a label image's own values. The shapes of COCO, YOLO and labelme
        are numbered from 1 in their file's order, and VOC's are those of ``SegmentationObject/``.

        Args:
            index: of the item.
            size: ``(H, W)`` of its image, which is otherwise read to find that.

        Raises:
            FileError: if its files number no objects.
        """
        path = self.images[index]

        def read(size: tuple[int, ...]) -> Tensor:
            label = self._label(path, size, self.classes)
            is_object = (label != 0) & (label != self.classes.ignore_index)
            return torch.from_numpy(self._object_ids(path, is_object.numpy())).long()

        return self._upright(read, path, size or self.read_picture(index, False)[0].shape[1:])

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> Any:
        image, label, region = self.read(index, self.framing)
        if len(self.classes) == 2 and not self.classes.ignore:
            label = label.bool()
        target = {"label": tv_tensors.Mask(label), "fov": tv_tensors.Mask(region)}
        if self._options.get("object_ids"):
            target["objects"] = tv_tensors.Mask(self.read_objects(index, label.shape))
        item = tv_tensors.Image(image), target
        return item if self.transforms is None else self.transforms(*item)
