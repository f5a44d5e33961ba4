"""Patches to train on, and whole images to validate on."""

import warnings
from typing import Any, Literal

from lightning import LightningDataModule
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from .._checks.arguments import integer
from .._io.depth import SharedBits
from ..data import Classes, PlainFolder, SegmentationDataset, find_classes, open_dataset
from . import _report, _splits
from ._examples import Examples
from ._patches import FreshNumbers, Patches, Recipe, Wholes

_FUNDUS_DIAMETER = 540.0


class SegmentationData(LightningDataModule):
    """Random patches of labelled pictures to train on, and whole ones to validate on.

    A batch is ``(images, targets)``: floats ``(N, 3, H, W)``, and ``(N, 2, H, W)`` holding the
    class number and the pixel's weight, which is 0 where it does not count. A test split is never
    read.

    Args:
        root: one or several folders that ``data.open_dataset`` knows; "synthetic" for drawn ones.
        validation_images: which training images to hold out: a count or a fraction, used unless
            there is a validation set; or patterns of names, such as ``["patient7_*"]``.
        diameter: scale each field of view to this many pixels. With null, images keep their size,
            and are used whole unless the set has masks. "auto" is 540 for fundus photographs, and
            null for all else.
        patch_size: the side of a patch.
        batch_size: patches per step and per process.
        batches_per_epoch: steps between validations.
        warp: the fraction of patches that are rotated, scaled and bent.
        camera: the fraction whose colour, contrast and sharpness may change.
        lighting: the fraction that is darkened by a LIP sum, and rounded.
        seed: fixes the split and every patch.
        num_workers: DataLoader workers.
        classes: their number, or each one's value in the labels. By default they are found.
        ignore: one or several label values that are no class.
        invert: swap two classes, as for labels drawn in black on white.
        val_root: one or several validation sets. By default a ``val/`` in or beside the root.
        images: a folder of training images, in place of ``root``.
        labels: the folder of their labels.
        masks: the folder of their fields of view, if they have any.
        val_images: a folder of validation images, in place of ``val_root``.
        val_labels: the folder of their labels.
        val_masks: the folder of their fields of view.
        upright: whether pictures have a top and a bottom, and so are never turned over.
        faults: the fraction of patches that instead of ``lighting`` get a camera's faults: low
            light with noise, shadows, haze, colour casts, blur and JPEG.
        blots: the fraction that get dark and bright spots which belong to no class of their own.
        focus: the fraction that are cut around a pixel of a class other than the commonest, each
            class as often. Small defects would otherwise seldom be seen.
        ease_in: the fractions of changed patches rise from 0 over this many patches. Changes slow a
            short run down, and pay only once the pictures have been seen often.
        bits: how many bits of 16-bit files hold data.
        memory: the gigabytes of pictures to keep in memory. The rest are read as needed.

    Examples:
        >>> patches = training.SegmentationData("my_data", patch_size=32, batch_size=4)
        >>> patches.setup("fit")
        >>> [tuple(part.shape) for part in next(iter(patches.train_dataloader()))]
        [(4, 3, 32, 32), (4, 2, 32, 32)]
    """

    def __init__(
        self,
        root: str | list[str] | None = None,
        validation_images: int | float | list[str] = 2,
        diameter: float | Literal["auto"] | None = "auto",
        patch_size: int = 96,
        batch_size: int = 8,
        batches_per_epoch: int = 500,
        warp: float = 0.7,
        camera: float = 0.8,
        lighting: float = 0.4,
        seed: int = 0,
        num_workers: int = 0,
        *,
        classes: int | list[int | str] | None = None,
        ignore: int | str | list[int | str] | None = None,
        invert: bool = False,
        val_root: str | list[str] | None = None,
        images: str | None = None,
        labels: str | None = None,
        masks: str | None = None,
        val_images: str | None = None,
        val_labels: str | None = None,
        val_masks: str | None = None,
        upright: bool = False,
        faults: float = 0.0,
        blots: float = 0.0,
        focus: float = 0.0,
        ease_in: int = 0,
        bits: int | None = None,
        memory: float = 4.0,
    ) -> None:
        super().__init__()
        fractions = {"warp": warp, "camera": camera, "lighting": lighting}
        for name, fraction in (
            fractions | {"faults": faults, "blots": blots, "focus": focus}
        ).items():
            if not 0 <= fraction <= 1:
                raise ValueError(f"{name} must be a fraction from 0 to 1, got {fraction}")
        if isinstance(diameter, (int, float)) and not diameter > 0:
            raise ValueError(f"diameter must be positive, auto or null, got {diameter}")
        if not (isinstance(validation_images, list) or 0 < validation_images < 1):
            validation_images = integer(validation_images, "validation_images", 1)
        if (root is None) == (images is None):
            raise ValueError("give --data.root, or else --data.images and --data.labels")
        self._folders = {"": (images, labels, masks), "val_": (val_images, val_labels, val_masks)}
        for prefix, (pictures, drawn, fovs) in self._folders.items():
            if (pictures is None) != (drawn is None) or (fovs and not pictures):
                raise ValueError(f"{prefix}images and {prefix}labels must be given together")
        self.root, self.val_root, self.validation_images = root, val_root, validation_images
        self._finds_diameter = diameter == "auto"
        self.diameter = _FUNDUS_DIAMETER if isinstance(diameter, str) else diameter
        self.patch_size = integer(patch_size, "patch_size", 8)
        self.batch_size = integer(batch_size, "batch_size", 1)
        self.batches_per_epoch = integer(batches_per_epoch, "batches_per_epoch", 1)
        self.warp, self.camera, self.lighting = warp, camera, lighting
        self.upright, self.faults, self.blots, self.focus = upright, faults, blots, focus
        self.seed, self.num_workers = integer(seed, "seed", 0), num_workers
        self.bits, self.memory, self._asked = bits, memory, (classes, ignore, invert)
        self.ease_in, self._is_set_up = integer(ease_in, "ease_in", 0), False

    def _named(self, prefix: str) -> list[Any]:
        images, labels, masks = self._folders[prefix]
        return [PlainFolder(images, labels=labels, masks=masks, bits=self.bits)] if images else []

    def _open(self) -> tuple[list[Any], list[Any]]:
        roots, val_roots = _splits.as_list(self.root), _splits.as_list(self.val_root)
        training = [_splits.open_training(root, bits=self.bits) for root in roots] + self._named("")
        validation = self._named("val_")
        if not (validation or val_roots):
            val_roots = [found for root in roots for found in _splits.validation_of(root)]
        return training, validation + [open_dataset(r, "val", bits=self.bits) for r in val_roots]

    def _settle_diameter(self, datasets: list[SegmentationDataset]) -> None:
        if self.diameter is None or all(dataset.is_fundus for dataset in datasets):
            return
        if self._finds_diameter:
            self.diameter = None
        else:
            warnings.warn(
                f"these pictures have no round field of view, yet diameter={self.diameter:g} "
                "rescales each; with --data.diameter null they keep their size",
                stacklevel=1,
            )

    def setup(self, stage: str) -> None:
        """Find the classes, and read every picture once. Then ``classes`` is a ``data.Classes``."""
        if self._is_set_up:
            return
        training, validation = self._open()
        on_disk = [d for d in training + validation if isinstance(d, SegmentationDataset)]
        shared = self.bits or SharedBits(path for dataset in on_disk for path in dataset.images)
        for dataset in on_disk:
            dataset.bits = shared
        self._settle_diameter(on_disk)
        labels = [path for dataset in on_disk for path in dataset.labels]
        self.classes = find_classes(labels, *self._asked) if labels else Classes()
        is_given = validation and not isinstance(self.validation_images, list)
        learnt, held_out = _splits.hold_out(
            _splits.sources_of(training), 0 if is_given else self.validation_images, self.seed
        )
        form, room = (self.classes, self.diameter, self.patch_size), self.memory * 2**30
        self._training = Examples(learnt, *form, room)
        held_out += _splits.sources_of(validation)
        self._validation = Examples(held_out, *form, room - self._training.held)
        if self._training.pixels[:-1].count_nonzero() < 2:
            raise ValueError(
                "the training labels hold one class only, so there is nothing to learn"
            )
        self._is_set_up = True

    @property
    def class_fractions(self) -> Tensor:
        """Each class's fraction of the training pixels that count. Call ``setup`` first."""
        return self._training.pixels[:-1] / self._training.pixels[:-1].sum()

    def summary(self) -> str:
        """What was understood of the data, as text. Call ``setup`` first."""
        return _report.summary(self._training, self._validation)

    def sample_sheet(self) -> Figure:
        """Some training images beside their labels. Call ``setup`` first."""
        return _report.sample_sheet(self._training)

    def _patches_done(self) -> int:
        if self.trainer is None:
            return 0
        done = self.trainer.fit_loop.epoch_loop.batch_progress.current.completed
        return done * self.batch_size if done < self.trainer.num_training_batches else 0

    def train_dataloader(self) -> DataLoader[Any]:
        processes, rank = (
            (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        )
        count = self.batches_per_epoch * self.batch_size
        return DataLoader(
            Patches(self._training, Recipe(*(getattr(self, name) for name in Recipe._fields))),
            self.batch_size,
            sampler=FreshNumbers(count, processes, rank, self._patches_done),
            num_workers=self.num_workers,
        )

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(Wholes(self._validation))
