"""Patches to train on, and whole images to validate on."""

import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal

import torch
from lightning import LightningDataModule
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import Module
from torch.utils.data import DataLoader, Dataset, Sampler

from .._checks import check_choice, check_zoom, integer
from .._images import zoomed_size
from .._io.classes import asked_classes, printable
from .._io.images import SharedBits
from .._io.names import some_of
from ..data import Classes, SegmentationDataset, find_classes
from ..data._datasets import ReadingOptions
from ..data.transforms import Augmentation
from ..models import FoundationNet, Framing, Settings
from . import _report, _sources
from ._examples import Examples
from ._objects import Objects, objects_in
from ._patches import LateLoader, Patches, ResumableSampler, WholePictures, adapted, collate
from ._report import left_out
from ._sampler import InOrderOf, PatchSampler
from ._scribbles import GrowScribbles
from ._views import ViewPatches, collate_views
from ._workers import start_worker, workers_for

_PATCH_SIZE = 96


class SegmentationData(LightningDataModule):
    """Labelled pictures for ``SegmentationTask``: datasets, a sampler and a transform.

    A batch is ``(images, targets)``. The images are floats ``(N, C, H, W)`` in ``[0, 1]``, with
    three equal channels if they are grey. The targets ``(N, 2, H, W)`` hold each pixel's class and
    its weight, which is 0 where it does not count. A test split is never read.

    Args:
        root: one or several folders that ``data.open_dataset`` knows; "synthetic" for drawn ones.
        train: in place of ``root``, one or several datasets of ``(image, label)``. Both may be
            tensors, arrays or PIL images.
        val: likewise, to validate on.
        transform: a torchvision v2 or albumentations pipeline, any ``f(image, mask)`` that returns
            both, or a list of those. It gets each patch, or whole pictures if there is neither a
            ``sampler`` nor a ``patch_size``. By default it is ``transforms.Augmentation()``.
        sampler: a ``PatchSampler``, or a torch ``Sampler`` of the pictures.
        framing: a ``models.Framing``, or null to take pictures as they are. With "inherit", a
            net that ``fit`` fine-tunes keeps its own, and a new net has none.
        classes: their number, or each one's value in the labels, or list of values. By default
            they are found.
        ignore: one or several label values that are no class.
        invert: swap two classes, as for labels drawn in black on white.
        instances: make every value but 0 one foreground, for labels that number each object.
        upright: whether pictures have a top and a bottom, and so are never turned over. With
            None, those of more than two classes are taken to have them, as scenes do.
        validation_images: which training images to hold out: a count or a fraction, used unless
            there is a validation set; or patterns of names, such as ``["patient7_*"]``.
            Of up to five pictures, a fraction may round to none, and a single one is never held
            out. With none, the threshold is chosen on the training pictures.
        patch_size: the side of a patch; by default 96.
        batch_size: patches per step and per process.
        batches_per_epoch: steps between validations.
        ease_in: the probabilities of warping and of ``Augmentation`` rise from 0 over this many
            patches. Changes slow a short run down, and pay once the pictures have been seen often.
        seed: fixes the split and every patch.
        num_workers: DataLoader workers. By default there are none on a CPU, and up to 8 beside a
            GPU. Where processes are not forked, as on macOS and Windows, a script must ask.
        memory: the gigabytes of pictures to keep in memory. The rest are read as needed. For a
            ``FoundationNet``, at least half of it holds the views that have been encoded.
        val_root: one or several validation sets. By default a ``val/`` in or beside the root.
        images: a folder of training images, in place of ``root``.
        labels: the folder of their labels.
        masks: the folder of masks of the pixels that count, if they have any.
        val_images: a folder of validation images, in place of ``val_root``.
        val_labels: the folder of their labels.
        val_masks: the folder of their masks.
        bits: how many bits of 16-bit files hold data.
        value_range: the values that are black and white, as for floats beyond [0, 1].
        keep_alpha: as in ``data.read_image``.
        layout: a key of ``data.LAYOUTS``. By default it is recognised.
        skip_unlabelled: leave out pictures that have no label.
        zoom: resize every picture by this factor. The model stores it. By default it is 1, or that
            of the model which ``fit`` fine-tunes.
        scribbles: a ``GrowScribbles``, to complete the training labels if they are scribbles.
        labels_on: whether pictures with an EXIF turn were labelled upright, or as they are stored.

    Attributes:
        inherited_framing: that of the model which ``fit`` fine-tunes. "inherit" passes it over if
            it is for fundus photographs and these are none.
        may_spawn: whether the main script can be imported again, so that workers may be started
            by default where processes are not forked.

    Raises:
        ValueError: if no data is named, an argument is out of range, the pictures differ in their
            bands, or the labels hold one class only.
        FileError: if a folder holds no known layout, or a file cannot be used.

    Examples:
        >>> patches = training.SegmentationData("my_data", patch_size=32, batch_size=4)
        >>> patches.setup("fit")
        >>> [tuple(part.shape) for part in next(iter(patches.train_dataloader()))]
        [(4, 3, 32, 32), (4, 2, 32, 32)]
    """

    classes: Classes
    bands: int
    reading: dict[str, Any]
    may_spawn = False
    inherited_framing: Framing | None = None

    def __init__(
        self,
        root: str | list[str] | None = None,
        *,
        train: Dataset | list[Dataset] | None = None,
        val: Dataset | list[Dataset] | None = None,
        transform: Module | list[Module] | Callable | None = None,
        sampler: PatchSampler | Sampler | None = None,
        framing: Literal["inherit"] | Framing | None = "inherit",
        classes: int | list[int | str | list[int | str]] | None = None,
        ignore: int | str | list[int | str] | None = None,
        invert: bool = False,
        instances: bool = False,
        upright: bool | None = False,
        validation_images: int | float | list[str] = 2,
        patch_size: int | None = None,
        batch_size: int = 8,
        batches_per_epoch: int = 500,
        ease_in: int = 0,
        seed: int = 0,
        num_workers: int | None = None,
        memory: float = 4.0,
        val_root: str | list[str] | None = None,
        images: str | None = None,
        labels: str | None = None,
        masks: str | None = None,
        val_images: str | None = None,
        val_labels: str | None = None,
        val_masks: str | None = None,
        bits: int | None = None,
        value_range: list[float] | None = None,
        keep_alpha: bool | None = None,
        layout: str | None = None,
        skip_unlabelled: bool = False,
        labels_on: Literal["upright", "stored"] | None = None,
        zoom: float | None = None,
        scribbles: GrowScribbles | None = None,
    ) -> None:
        super().__init__()
        self._folders = _sources.Folders(
            val_root=val_root,
            images=images,
            labels=labels,
            masks=masks,
            val_images=val_images,
            val_labels=val_labels,
            val_masks=val_masks,
            layout=layout,
            reading=ReadingOptions(
                bits=bits,
                value_range=value_range,
                keep_alpha=keep_alpha,
                skip_unlabelled=skip_unlabelled,
                labels_on=labels_on,
            ),
        )
        self._bits = bits
        if [root, train, images].count(None) != 2:
            raise ValueError("give --data.root, or --data.images and --data.labels, or else train")
        if not (isinstance(validation_images, list) or 0 < validation_images < 1):
            validation_images = integer(validation_images, "validation_images", 0)
        if patch_size is None and (transform is None or isinstance(sampler, PatchSampler)):
            patch_size = _PATCH_SIZE
        if isinstance(framing, str):
            check_choice(framing, "framing", ("inherit",))
        if zoom is not None:
            check_zoom(zoom)
        self.zoom = zoom
        self.scribbles = scribbles
        self.root = root
        self.train = train
        self.val = val
        self.upright = upright
        self.validation_images = validation_images
        self.patch_size = None if patch_size is None else integer(patch_size, "patch_size", 8)
        self.batch_size = integer(batch_size, "batch_size", 1)
        self.batches_per_epoch = integer(batches_per_epoch, "batches_per_epoch", 1)
        self.ease_in = integer(ease_in, "ease_in", 0)
        self.seed = integer(seed, "seed", 0)
        self.num_workers = num_workers
        self.memory = memory
        self.transform = Augmentation() if transform is None else transform
        self.sampler = PatchSampler() if sampler is None else sampler
        self.framing: Any = framing or Framing()
        self._asked = asked_classes(classes, instances), ignore, invert
        self._is_set_up = False

    def _labels(self, datasets: list[Any]) -> Iterator[Any]:
        for dataset in datasets:
            if isinstance(dataset, SegmentationDataset):
                yield from dataset.labels
            else:
                yield from (source.item().label for source in _sources.sources_of([dataset]))

    def _find_classes(self, datasets: list[Any]) -> Classes:
        if isinstance(self.train, SegmentationDataset) and self._asked == (None, None, False):
            return self.train.classes
        if all(isinstance(dataset, SegmentationDataset) for dataset in datasets):
            return datasets[0].classes_of(datasets, *self._asked)
        return find_classes(self._labels(datasets), *self._asked)

    def _open(self) -> tuple[list[Any], list[Any]]:
        """The datasets to train on, and those to validate on."""
        training, validation = self._folders.open(self.root)
        on_disk = [each for each in training + validation if isinstance(each, SegmentationDataset)]
        paths = [path for each in on_disk for path in each.images]
        self._depth = SharedBits(paths.copy)
        for dataset in on_disk:
            dataset.bits = self._bits or self._depth
        training += _sources.as_datasets(self.train)
        return training, _sources.as_datasets(self.val) or validation

    def _examples(
        self, sources: list[_sources.Source], memory: float, without: Any = ()
    ) -> Examples:
        zoom = self.zoom or 1.0
        return Examples(
            sources, self.classes, self.framing, zoom, self.patch_size or 0, memory, without
        )

    def _choose_framing(self, datasets: list[Any]) -> Framing:
        # A fundus net may be the start for other pictures, which have no disc to scale by.
        inherited = self.inherited_framing or Framing()
        return inherited if inherited.suits(datasets) else Framing()

    def _reading_of(self, dataset: Any) -> dict[str, Any]:
        """A model keeps an alpha channel only if it was trained with one."""
        reading = {name: value for name, value in getattr(dataset, "reading", {}).items() if value}
        if isinstance(dataset, SegmentationDataset) and self.bands not in (1, 3):
            without = dataset.as_trained(Settings()).read_picture(0, False)[0]
            if len(without) < self.bands:
                reading["keep_alpha"] = True
        return reading

    def setup(self, stage: str) -> None:
        """Read every picture once, and find ``classes``, a ``data.Classes``, unless it is set."""
        if self._is_set_up:
            return
        training, validation = self._open()
        datasets = training + validation
        self._datasets = datasets
        if isinstance(self.framing, str):
            self.framing = self._choose_framing(datasets)
        elif not self.framing.suits(datasets):
            warnings.warn(
                f"these pictures do not suit their framing, by which {self.framing}; with "
                "--data.framing null they keep their size",
                stacklevel=1,
            )
        if not vars(self).get("classes"):
            self.classes = self._find_classes(datasets)

        asked = self.validation_images
        if validation and not isinstance(asked, list):
            asked = 0
        learnt, held_out = _sources.hold_out(_sources.sources_of(training), asked, self.seed)
        held_out += _sources.sources_of(validation)
        memory = self.memory * 2**30
        self._training = self._examples(learnt, memory)
        self._offered = self._training
        if held_out:
            memory -= self._training.bytes_held
            self._offered = self._examples(held_out, memory, self._training.checksums)
        self._validation = self._offered if len(self._offered) else self._training
        if self._training.pixels[:-1].count_nonzero() < 2:
            raise ValueError(
                "the training labels hold one class only, so there is nothing to learn"
            )
        self._grown = self.scribbles._apply(self._training) if self.scribbles else 0
        self.bands = self._training.bands_with(self._validation)
        self.reading = self._reading_of(training[0])
        _report.warn_of_absent_classes(self._training)
        self._is_set_up = True

    @property
    def class_fractions(self) -> Tensor:
        """Each class's fraction of the training pixels that count. Call ``setup`` first."""
        return self._training.pixels[:-1] / self._training.pixels[:-1].sum()

    @property
    def _is_upright(self) -> bool:
        return len(self.classes) > 2 if self.upright is None else self.upright

    @property
    def picture_side(self) -> float:
        """That of a square as large as the median training picture. Call ``setup`` first."""
        return statistics.median(self._training.sides)

    @property
    def holds_out(self) -> bool:
        """Whether validation has pictures of its own. Call ``setup`` first."""
        return self._validation is not self._training

    @property
    def validates_on_scribbles(self) -> bool:
        """Those are no fair sample of the pixels. Call ``setup`` first."""
        return self._validation.are_scribbles

    @property
    def settings(self) -> Settings:
        """Those of a model that is trained on this data. Call ``setup`` first."""
        zoom = self.zoom or 1.0
        sizes = self._training.sizes + self._validation.sizes
        return Settings(
            framing=self.framing,
            classes=self.classes,
            upright=self._is_upright,
            reading=self.reading,
            zoom=zoom,
            bits=self._bits or self._depth.known,
            largest_side=max(max(zoomed_size(size, zoom)) for size in sizes),
        )

    def measure_objects(self) -> Objects | None:
        """Whether they ``are_dark``, and their ``width``; None for scenes. Call ``setup`` first."""
        with torch.random.fork_rng(devices=[]):
            return objects_in(self._training)

    def summary(self) -> str:
        """What was understood of the data, as text. Call ``setup`` first."""
        lines = [_report.summary(self._training, self._validation)]
        if self._depth.known:
            lines.append(
                f"Depth:      the files declare none, so all are read as {self._depth.known} bits, "
                "and the model keeps that; --bits gives another"
            )
        if self.upright is None:
            turns = "never turned over" if self._is_upright else "turned every way"
            lines.append(f"Turns:      the pictures are {turns}; --data.upright says otherwise")
        repeats = [source.name for source in self._offered.repeats]
        if repeats:
            lines.append(
                f"Repeats:    {printable(some_of(repeats))}: training pictures too, and so left "
                "out of validation"
            )
        if self._grown:
            lines.append(
                f"Scribbles:  in {self._grown} pictures they were grown to the objects' rims, and "
                "what is unlabelled counts faintly as background; --data.scribbles null undoes that"
            )
        roots = self._folders.all_named(self.root)
        lines += left_out(roots, self._datasets, self._folders.layout)
        return "\n".join(lines)

    def sample_sheet(self) -> Figure:
        """Some training images, and their labels laid over them. Call ``setup`` first."""
        return _report.sample_sheet(self._training)

    def fingerprint(self) -> dict[str, str]:
        """What a resumed run must find again, wherever it is kept. Call ``setup`` first."""
        return {
            "classes": str(self.classes),
            "picture scales": f"{self.zoom or 1:g}",
            "training pictures": self._training.digest,
            "validation pictures": self._offered.digest,
        }

    def _patches_done(self) -> int:
        if self.trainer is None:
            return 0
        done = self.trainer.fit_loop.epoch_loop.batch_progress.current.completed
        return done * self.batch_size if done < self.trainer.num_training_batches else 0

    def _memory_for_views(self) -> float:
        """At least half, since a picture is far quicker to read again than a view is to encode."""
        memory = self.memory * 2**30
        sets = {self._training, self._offered}
        for examples in sets:
            examples.shrink_to(memory / 4)
        return memory - sum(examples.bytes_held for examples in sets)

    def train_dataloader(self) -> DataLoader[Any]:
        processes = self.trainer.world_size if self.trainer else 1
        rank = self.trainer.global_rank if self.trainer else 0
        count = self.batches_per_epoch * self.batch_size
        steps: list[Any] = self.transform if isinstance(self.transform, list) else [self.transform]
        steps = [adapted(step, self.classes.ignore_index) for step in steps]
        sampler = self.sampler
        sampler = sampler if isinstance(sampler, PatchSampler) else InOrderOf(sampler, self.seed)
        patches = Patches(self._training, sampler, steps, self._is_upright, self.ease_in, self.seed)
        numbers = ResumableSampler(count, processes, rank, self._patches_done)
        net = getattr(self.trainer and self.trainer.lightning_module, "net", None)
        if isinstance(net, FoundationNet) and self.patch_size:
            views = ViewPatches(patches, net, self.trainer, self._memory_for_views())
            # No workers, since each would encode and keep the same views.
            return LateLoader(views, self.batch_size, sampler=numbers, collate_fn=collate_views)
        loading = self._loading()
        return LateLoader(patches, self.batch_size, sampler=numbers, collate_fn=collate, **loading)

    def _loading(self) -> dict[str, Any]:
        workers = self.num_workers or 0
        is_cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        # Any other way to start a process runs the user's script again, unless it has a guard.
        method = (
            multiprocessing.get_start_method(True) or multiprocessing.get_all_start_methods()[0]
        )
        if self.num_workers is None and self.trainer and (method == "fork" or self.may_spawn):
            workers = workers_for(self.trainer)
        return {
            "num_workers": workers,
            "persistent_workers": workers > 0,
            "worker_init_fn": start_worker,
            "pin_memory": is_cuda,
        }

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(WholePictures(self._validation), collate_fn=collate)
