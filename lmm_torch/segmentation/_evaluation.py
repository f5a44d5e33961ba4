"""Score a labelled set."""

import contextlib
import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from .._io.progress import with_progress
from ._any_model import AnyModel
from ._confusion import Confusion
from ._metrics import Scores, cldice, mean_metrics, metrics
from ._segmenter import Segmentation
from ._sets import LabelledSet


class Evaluation:
    """Gathers scores picture by picture. ``evaluate``, ``robustness`` and validation all use it.

    Args:
        detailed: for two classes, also find each picture's AUC and clDice, which takes a while.

    Attributes:
        pooled: the ``Confusion`` of all the pixels so far.
        rows: each picture's own scores.
    """

    def __init__(self, detailed: bool = True) -> None:
        self.detailed = detailed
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
        self.rows.append(row)

    def report(self) -> dict[str, Any]:
        """As ``evaluate`` returns it."""
        report: dict[str, Any] = {"images": len(self.rows)}
        if self._two_class and len(self.pooled.counts) == 2:
            report |= mean_metrics(self._two_class)
            report["covered"] = _covered(self._two_class)
        report["miou"] = self.pooled.miou
        report["pixel_accuracy"] = self.pooled.pixel_accuracy
        for name in ("iou", "precision", "recall", "f1"):
            report[name] = getattr(self.pooled, name).tolist()
        return report


def _columns(scores: Scores) -> dict[str, float]:
    columns = {}
    for region, measures in scores.items():
        for name, value in measures.items():
            columns[f"{region}_{name}"] = value
    # Programs read the other columns by their places.
    names = sorted(columns, key=lambda name: name.endswith("cldice"))
    return {name: columns[name] for name in names}


def _covered(per_image: list[Scores]) -> dict[str, dict[str, int]]:
    """For how many pictures each measure is defined."""

    def count(region: str, name: str) -> int:
        return sum(not math.isnan(scores[region][name]) for scores in per_image)

    return {
        region: {name: count(region, name) for name in measures}
        for region, measures in per_image[0].items()
    }


def _in_detail(found: Segmentation, truth: Tensor, known: Tensor, counted: Tensor) -> Scores:
    scores = metrics(found.score[known], found.mask[known], truth[known], counted[known])
    for measures, inside in zip(scores.values(), (known, counted), strict=True):
        measures["cldice"] = cldice(found.mask.bool() & inside, truth & inside)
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

    Returns:
        ``images``, ``model``, ``class_names``, ``miou`` and ``pixel_accuracy``; and ``iou``,
        ``precision``, ``recall`` and ``f1`` as lists by class, pooled over pixels. Two classes add
        means over the pictures under ``whole_image`` and ``fov``, and under ``covered`` how many
        pictures each mean is over. What is undefined is NaN.

    Examples:
        >>> label = torch.eye(4).bool()
        >>> segmentation.evaluate(lambda x: x > 0.5, [(label[None].float(), label)])["iou"]
        [1.0, 1.0]
    """
    model = AnyModel(segmenter)
    pictures = LabelledSet(dataset, model.settings, ignore)
    evaluation = Evaluation()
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
