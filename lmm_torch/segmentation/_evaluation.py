"""Score any model on any labelled set."""

import contextlib
import functools
import inspect
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from .. import metrics
from .._adapters.items import Item, class_numbers, unpack_item
from .._adapters.nets import gives_logits, logits_from, place_of, unwrap
from .._images import intensities
from .._io.progress import with_progress
from ..data import Classes, SegmentationDataset
from ..metrics import Confusion
from ..metrics._pixels import Scores
from ..metrics._report import Case, Scoring, summary_of
from ..models import Settings, Trained
from ._segmenter import Segmentation, Segmenter


def _region_argument(model: Callable[..., Any]) -> str | None:
    """The name under which a model takes the pixels that count, if it does."""
    try:
        parameters = inspect.signature(getattr(model, "forward", model)).parameters
    except (TypeError, ValueError):
        return None
    return next((name for name in ("region", "fov") if name in parameters), None)


def _is_decided(output: Any) -> bool:
    mask = getattr(output, "mask", output)
    return isinstance(mask, Tensor) and not mask.is_floating_point()


def _is_classified(output: Any) -> bool:
    return isinstance(output, Tensor) and output.dim() == 2


class AnyModel:
    """Reads what a model returns. A net that needs padding or enlarging gets a ``Segmenter``.

    Attributes:
        settings: those that the model carries, or None.
        class_count: how many classes it has, once its output has told.
    """

    def __init__(self, model: Callable[..., Any] | Trained) -> None:
        self.settings = Settings.of(model)
        self.class_count: int | None = None
        self.model = Segmenter(model) if isinstance(model, Trained) else model
        self._region_argument = _region_argument(self.model)

    def _output(self, image: Tensor, region: Tensor | None) -> Any:
        # What carries settings takes any dtype, and a large picture is smaller in its own.
        batch = image[None] if self.settings else intensities(image)[None]
        if self._region_argument:
            return self.model(batch, **{self._region_argument: region})
        try:
            output = self.model(batch.to(*place_of(self.model, image)))
        except (RuntimeError, AssertionError):
            if not isinstance(self.model, Module):
                raise
            return self._as_net(batch)
        if _is_decided(output) or _is_classified(output):
            return output
        return output if unwrap(output).shape[-2:] == image.shape[-2:] else self._as_net(batch)

    def _as_net(self, batch: Tensor) -> Segmentation:
        net: Any = self.model
        segmenter = Segmenter(net, flips=False, tile=None)
        found = segmenter(batch)
        self.class_count = segmenter.class_count
        return found

    def __call__(self, image: Tensor, region: Tensor | None) -> Segmentation:
        if image.dim() != 3:
            raise ValueError("dataset must give single images (C, H, W), not batches")
        output = self._output(image, region)
        if _is_decided(output):
            self.class_count = getattr(self.model, "class_count", self.class_count)
            mask = getattr(output, "mask", output)
            score = getattr(output, "score", mask)
            size = mask.shape[-2:] if mask.dim() > 2 else ()
            return Segmentation(score.reshape(size).float().cpu(), mask.reshape(size).cpu())
        batch_of_scores = output if _is_classified(output) else unwrap(output)
        if batch_of_scores.isnan().any():
            raise ValueError("the model's output holds NaN")
        if not gives_logits(self.model, batch_of_scores):
            batch_of_scores = logits_from(batch_of_scores)
        scores = batch_of_scores[0].float().cpu()
        self.class_count = max(len(scores), 2)
        if len(scores) > 1:
            return Segmentation(scores.softmax(0)[1], scores.argmax(0))
        return Segmentation(scores[0], scores[0] > 0)

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Leaves the model's modes and the random state as they were."""
        parts = self.model.modules() if isinstance(self.model, Module) else ()
        modes = {part: part.training for part in parts}
        try:
            for part in modes:
                part.training = False
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                yield
        finally:
            for part, mode in modes.items():
                part.training = mode


_WHITE = 255


def _items(dataset: Any) -> Iterator[Any]:
    """A torch ``Dataset`` need not raise IndexError at its end."""
    if hasattr(dataset, "__iter__") or not hasattr(dataset, "__len__"):
        return iter(dataset)
    return (dataset[index] for index in range(len(dataset)))


def _are_masks(items: Iterator[Any]) -> bool:
    """Whether all the labels are black and white. Any other label ends the search."""
    for item in items:
        label = unpack_item(item).label
        if label is None or not label.dim():
            return False
        if ((label != 0) & (label.long() != _WHITE)).any():
            return False
    return True


class LabelledSet:
    """Yields each picture's name and a call that reads it, so that a fault need not end the rest.

    Attributes:
        ignore: the class number of pixels that do not count.
        names: those of the classes, or None.
    """

    def __init__(self, dataset: Any, settings: Settings | None, ignore: int | None) -> None:
        self.settings = settings
        self.reads_files = isinstance(dataset, SegmentationDataset) and dataset.transforms is None
        self.dataset = dataset.as_trained(settings) if self.reads_files else dataset
        self.are_masks = False
        classes = getattr(self.dataset, "classes", None)
        if not isinstance(classes, Classes):
            classes = Classes()
            if ignore is None:
                self._look_for_masks()
        self.ignore = classes.ignore_index if ignore is None else ignore
        self.names = classes.names
        if self.names is None and settings and settings.classes:
            self.names = settings.classes.names

    def _look_for_masks(self) -> None:
        ahead = _items(self.dataset)
        if ahead is self.dataset:  # An iterator gives its items only once.
            ahead, self.dataset = itertools.tee(self.dataset)
        self.are_masks = _are_masks(ahead)

    def _read(self, index: int) -> Item:
        framing = self.settings.framing if self.settings else self.dataset.framing
        return Item(*self.dataset.read(index, framing))

    def _unpack(self, given: Any) -> Item:
        image, label, region = unpack_item(given)
        if label is not None:
            label = label.cpu()
            label = class_numbers(label != 0 if self.are_masks else label)
        if region is None and self.settings:
            region = self.settings.framing.region_of(image)
        return Item(image, label, region)

    def __len__(self) -> int:
        return operator.length_hint(self.dataset)

    def __iter__(self) -> Iterator[tuple[Any, Callable[[], Item]]]:
        if self.reads_files:
            for index, path in enumerate(self.dataset.images):
                yield path, functools.partial(self._read, index)
        else:
            for index, item in enumerate(_items(self.dataset)):
                yield index, functools.partial(self._unpack, item)


class Evaluation:
    """Gathers scores picture by picture. ``evaluate``, ``robustness`` and validation all use it.

    Args:
        detailed: for two classes, also find each picture's AUC and clDice, which takes a while.
        surface: the tolerance of the surface Dice in pixels, if contours are to be scored.
        **scores: ``by_area``, ``topology``, ``objects`` and ``connectivity``, as in ``evaluate``.

    Attributes:
        pooled: the ``Confusion`` of all the pixels so far.
        rows: each picture's own scores.

    Raises:
        ValueError: if a label holds a class that the model does not have.
    """

    def __init__(self, detailed: bool = True, surface: float | None = None, **scores: Any) -> None:
        self.detailed = detailed
        self._scoring = Scoring(surface, **scores)
        self._cases: list[Case] = []
        self.pooled = Confusion(2)
        self.rows: list[dict[str, Any]] = []
        self._two_class: list[Scores] = []

    def add(
        self,
        found: Segmentation,
        label: Tensor,
        known: Tensor,
        region: Tensor | None = None,
        classes: int | None = None,
    ) -> None:
        """Pixels count where ``known`` and ``region`` hold. ``classes`` is the model's count."""
        counted = known
        if region is not None and known.dim():
            counted = known & region.cpu().bool()
        highest = int((label * counted).max())
        if classes is not None and highest >= classes:
            raise ValueError(
                f"a label holds {highest}, but the model has {classes} classes; name what is no "
                "class as ignore"
            )
        before = len(self.pooled.counts)
        pixels = Confusion(max(classes or int(found.mask.max()) + 1, highest + 1, before))
        pixels.add(found.mask, label, counted)
        growth = len(pixels.counts) - before
        self.pooled.counts = pixels.counts + pad(self.pooled.counts, (0, growth, 0, growth))

        row: dict[str, Any] = {}
        if len(pixels.counts) == 2:
            scores = {"fov": {"f1": pixels.f1[1].item()}}
            if self.detailed:
                scores = _in_detail(found, label == 1, known, counted)
            self._two_class.append(scores)
            row = _columns(scores)
        row["miou"] = pixels.miou
        row["pixel_accuracy"] = pixels.pixel_accuracy
        for number, iou in enumerate(pixels.iou.tolist()):
            row[f"iou_{number}"] = iou
        if self._scoring.tolerance is not None or self._scoring.connects:
            target = label.long().masked_fill(~counted, -1)
            case = self._scoring.of(found.mask.cpu(), target, len(pixels.counts), (1, 1), -1)
            self._cases.append(case)
            for name, by_class in case.items():
                row |= {f"{name}_{number}": value for number, value in enumerate(by_class)}
        self.rows.append(row)

    def report(self) -> dict[str, Any]:
        """As ``evaluate`` returns it."""
        report: dict[str, Any] = {"images": len(self.rows)}
        if self._two_class and len(self.pooled.counts) == 2:
            report |= metrics.mean_scores(self._two_class)
            report["covered"] = _covered(self._two_class)
        report["miou"] = self.pooled.miou
        report["pixel_accuracy"] = self.pooled.pixel_accuracy
        for name in ("iou", "precision", "recall", "f1"):
            report[name] = getattr(self.pooled, name).tolist()
        if self._cases:
            report |= summary_of(self._cases) | self._scoring.settings
        return report


def _columns(scores: Scores) -> dict[str, float]:
    columns = {}
    for region, measures in scores.items():
        for name, value in measures.items():
            columns[f"{region}_{name}"] = value
    return columns


def _covered(per_image: list[Scores]) -> dict[str, dict[str, int]]:
    """For how many pictures each measure is defined."""

    def count(region: str, name: str) -> int:
        return sum(not math.isnan(scores[region][name]) for scores in per_image)

    return {
        region: {name: count(region, name) for name in measures}
        for region, measures in per_image[0].items()
    }


def _in_detail(found: Segmentation, target: Tensor, known: Tensor, counted: Tensor) -> Scores:
    scores = metrics.binary_scores(
        found.score[known], found.mask[known], target[known], counted[known]
    )
    for measures, inside in zip(scores.values(), (known, counted), strict=True):
        measures["cldice"] = metrics.cldice(found.mask.bool() & inside, target & inside).item()
    return scores


def evaluate(
    segmenter: Callable[..., Any],
    dataset: Iterable[Any],
    *,
    ignore: int | None = None,
    change: Callable[[Tensor, Any], Tensor] | None = None,
    per_image: bool = False,
    guard: Callable[[Any], AbstractContextManager[Any]] = contextlib.nullcontext,
    progress: bool = False,
    surface: float | None = None,
    by_area: bool = False,
    topology: bool = False,
    objects: float | None = None,
    connectivity: str = "box",
) -> dict[str, Any]:
    """Score a model on a labelled set, as ``lmm-torch evaluate --json`` does.

    Args:
        segmenter: a ``Segmenter``, what ``models.load`` returns, or any model that ``robustness``
            takes.
        dataset: one of ours, whose labels are then read as in the model's training unless it was
            told otherwise; or any items ``(image, label)``.
        ignore: the label of pixels that do not count. By default it is 255, unless the labels hold
            nothing but 0 and 255, which are then two classes.
        change: takes each image and its region to the image to score, as ``vessels.darken`` does.
        per_image: add each picture's scores, under ``"per_image"``.
        guard: takes a picture's path or number to a context manager, in which it is read and
            scored. One that swallows an error leaves that picture out.
        progress: show a bar.
        surface: also score contours by ``metrics``, with this tolerance in pixels.
        by_area: weigh the surface Dice by length.
        topology: also give clDice and the Betti errors.
        objects: also match each class's connected components, at this IoU.
        connectivity: of those two: ``"box"``, through corners too, or ``"cross"``.

    Returns:
        ``images``, ``model``, ``class_names``, ``miou`` and ``pixel_accuracy``; and ``iou``,
        ``precision``, ``recall`` and ``f1`` as lists by class, pooled over pixels. Two classes add
        means over the pictures under ``whole_image`` and ``fov``, and under ``covered`` how many
        pictures each mean is over. What is undefined is NaN. ``surface``, ``topology`` and
        ``objects`` add the summary of ``lmm-torch score``, as lists by class: means over the
        pictures such as ``hd95`` and ``betti0_error``, and pooled counts. ``missed`` counts the
        pictures that have a class in only one map, which the mean distances omit.

    Raises:
        ValueError: if the dataset is empty, a label is missing or holds a class that the model
            lacks, or the model's output holds NaN.

    Examples:
        >>> label = torch.eye(4).bool()
        >>> segmentation.evaluate(lambda x: x > 0.5, [(label[None].float(), label)])["iou"]
        [1.0, 1.0]
    """
    model = AnyModel(segmenter)
    pictures = LabelledSet(dataset, model.settings, ignore)
    evaluation = Evaluation(
        surface=surface,
        by_area=by_area,
        topology=topology,
        objects=objects,
        connectivity=connectivity,
    )
    with model.evaluating():
        for name, read in with_progress(pictures, "evaluate", progress):
            with guard(name):
                image, label, region = read()
                if label is None or label.shape != image.shape[-2:]:
                    raise ValueError(f"item {name} needs a label (H, W) of its image's size")
                found = model(change(image, region) if change else image, region)
                evaluation.add(found, label, label != pictures.ignore, region, model.class_count)
                evaluation.rows[-1] = {"image": getattr(name, "name", name), **evaluation.rows[-1]}
    if not evaluation.rows and guard is contextlib.nullcontext:
        raise ValueError("dataset must hold at least one picture")

    report = evaluation.report()
    report["model"] = getattr(segmenter, "name", type(segmenter).__name__)
    report["class_names"] = list(pictures.names) if pictures.names else None
    if per_image:
        report["per_image"] = evaluation.rows
    return report
