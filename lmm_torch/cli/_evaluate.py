"""``lmm-torch evaluate``."""

import itertools
from argparse import Namespace
from typing import Any

from torch import Tensor

import lmm_torch

from .. import data, segmentation
from .._checks.arguments import check_strength
from .._io.classes import printable
from .._io.files import FileError, check_writable, write_file
from .._operands.circles import PAPER_STRENGTH
from ._batch import Faults, Originals
from ._chosen import Chosen, choose
from ._sets import open_set
from ._tables import as_csv, as_json

_REGIONS = {"whole_image": "whole image", "fov": "field of view"}
_PER_CLASS = ("iou", "precision", "recall", "f1")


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
    names = [f"  {printable(name)}" for name in report["class_names"] or ()] or itertools.repeat("")
    rows = zip(*(report[name] for name in _PER_CLASS), strict=True)
    lines += [
        line(n, row, ".4f") + name for n, (row, name) in enumerate(zip(rows, names, strict=False))
    ]
    lines += [f"mIoU {report['miou']:.4f}, pixel accuracy {report['pixel_accuracy']:.4f}"]
    return "\n".join(lines)


def _with_names(rows: list[dict[str, Any]], names: list[str]) -> list[dict[str, Any]]:
    titles = {
        f"iou_{number}": f"iou_{number}_{printable(name)}" for number, name in enumerate(names)
    }
    return [{titles.get(key, key): value for key, value in row.items()} for row in rows]


def _model_and_set(arguments: Namespace) -> tuple[Chosen, data.SegmentationDataset]:
    if arguments.model is not None:
        model = choose(arguments.model, arguments)
        return model, open_set(arguments, model)
    dataset = open_set(arguments)
    return choose("drive" if isinstance(dataset, data.DRIVE) else "fundus", arguments), dataset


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
    model.check_classes(dataset.classes)

    def lit(image: Tensor, region: Tensor) -> Tensor:
        model.check(image, region)
        return lmm_torch.vessels.darken(image, region, strength) if strength else image

    faults = Faults()
    report = segmentation.evaluate(
        model, dataset, change=lit, per_image=True, guard=faults.guard, progress=True
    )
    if rows := report.pop("per_image"):
        print(as_json(report) if arguments.json else _table(report))
        if arguments.csv is not None:
            write_file(arguments.csv, as_csv(_with_names(rows, report["class_names"] or [])))
    return faults.finish()
