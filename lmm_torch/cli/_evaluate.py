"""``lmm-torch evaluate``."""

import math
from argparse import Namespace
from typing import Any

from torch import Tensor

from .. import data, segmentation, vessels
from .._checks.arguments import check_strength
from .._io.files import FileError, check_writable, write_file
from .._operands.circles import PAPER_STRENGTH
from ..segmentation import Confusion, Segmentation
from ._batch import Faults, Originals, progress
from ._chosen import Chosen, choose
from ._sets import open_set
from ._tables import as_csv, as_json

Scores = dict[str, dict[str, float]]
_REGIONS = {"whole_image": "whole image", "fov": "field of view"}
_PER_CLASS = ("iou", "precision", "recall", "f1")


def _two_class_scores(found: Segmentation, label: Tensor, known: Tensor, fov: Tensor) -> Scores:
    truth = label == 1
    scores = segmentation.metrics(*(plane[known] for plane in (*found, truth, fov)))
    for region, inside in zip(_REGIONS, (known, known & fov), strict=True):
        scores[region]["cldice"] = segmentation.cldice(found.mask & inside, truth & inside)
    return scores


def _row(name: str, scores: Scores | None, pixels: Confusion) -> dict[str, Any]:
    """Newer columns come last, so that the first release's keep their places."""
    cells = [(f"{r}_{n}", value) for r, of in (scores or {}).items() for n, value in of.items()]
    cells.sort(key=lambda cell: cell[0].endswith("cldice"))
    cells += [("miou", pixels.miou), ("pixel_accuracy", pixels.pixel_accuracy)]
    cells += [(f"iou_{number}", iou) for number, iou in enumerate(pixels.iou.tolist())]
    return {"image": name, **dict(cells)}


def _report(model: str, count: int, scores: list[Scores], pooled: Confusion) -> dict[str, Any]:
    report: dict[str, Any] = {"images": count}
    if scores:
        report |= segmentation.mean_metrics(scores)
        report["covered"] = {
            region: {name: sum(not math.isnan(s[region][name]) for s in scores) for name in of}
            for region, of in scores[0].items()
        }
    report |= {"model": model, "miou": pooled.miou, "pixel_accuracy": pooled.pixel_accuracy}
    return report | {name: getattr(pooled, name).tolist() for name in _PER_CLASS}


def _table(report: dict[str, Any]) -> str:
    def line(title: object, cells: Any, form: str = "") -> str:
        return f"{title!s:<14}" + "".join(f"{cell:>13{form}}" for cell in cells)

    lines = []
    if "covered" in report:
        lines.append(line(f"{report['images']} images", report["fov"]))
        lines += [line(title, report[r].values(), ".4f") for r, title in _REGIONS.items()]
        counts = zip(*(report["covered"][region].values() for region in _REGIONS), strict=True)
        lines += [line("means cover", (a if a == b else f"{a}, {b}" for a, b in counts)), ""]
    lines += [f"Pooled over the pixels that count in {report['images']} images:"]
    lines += [line("class", _PER_CLASS)]
    rows = zip(*(report[name] for name in _PER_CLASS), strict=True)
    lines += [line(number, row, ".4f") for number, row in enumerate(rows)]
    lines += [f"mIoU {report['miou']:.4f}, pixel accuracy {report['pixel_accuracy']:.4f}"]
    return "\n".join(lines)


def _model_and_set(arguments: Namespace) -> tuple[Chosen, data.SegmentationDataset]:
    if arguments.model is not None:
        model = choose(arguments.model, arguments)
        return model, open_set(arguments, model.classes)
    dataset = open_set(arguments)
    return choose("net" if isinstance(dataset, data.DRIVE) else "fundus", arguments), dataset


def run(arguments: Namespace) -> int:
    strength = arguments.strength
    if strength is None and arguments.darken:
        strength = PAPER_STRENGTH
    check_strength(strength or 0)
    model, dataset = _model_and_set(arguments)
    if arguments.csv is not None:
        if arguments.csv.is_dir():
            raise FileError(arguments.csv, "it is a folder; --csv takes a file name")
        check_writable(arguments.csv.parent)
        Originals([*dataset.files, *model.files]).protect(arguments.csv)
    classes = dataset.classes
    model.check_classes(classes)
    faults, pooled, per_image, rows = Faults(), Confusion(len(classes)), [], []
    for index, path in enumerate(progress(dataset.images, "evaluate")):
        with faults.guard(path):
            image, label, fov = dataset.read(index, model.framing)
            model.check(image, fov)
            found = model(vessels.darken(image, fov, strength) if strength else image, fov)
            known, pixels, scores = label != classes.ignore_index, Confusion(len(classes)), None
            pixels.add(found.mask, label, known & fov)
            if len(classes) == 2:
                per_image.append(scores := _two_class_scores(found, label, known, fov))
            pooled.counts += pixels.counts
            rows.append(_row(path.name, scores, pixels))
    if rows:
        report = _report(model.name, len(rows), per_image, pooled)
        print(as_json(report) if arguments.json else _table(report))
        if arguments.csv is not None:
            write_file(arguments.csv, as_csv(rows))
    return faults.status
