"""``lmm-torch evaluate``."""

from argparse import Namespace
from typing import Any

from torch import Tensor

import lmm_torch

from .. import data, segmentation
from .._checks import check_strength
from .._images import intensities
from .._io.classes import printable
from .._io.files import Results
from .._io.terminal import say
from ..data.transforms._lip import PAPER_STRENGTH
from ..metrics._report import Scoring
from ..models import Framing
from ._faults import Faults
from ._flags import FURTHER_SCORES
from ._models import Model, load_model
from ._sets import open_set
from ._summaries import summary_lines
from ._tables import as_csv, as_json, prepare_table

_REGIONS = {"whole_image": "whole image", "fov": "field of view"}
_PER_CLASS = ("iou", "precision", "recall", "f1")
_FEW_VALUES = 8


def _line(title: object, cells: Any, form: str = "") -> str:
    return f"{title!s:<14}" + "".join(f"{cell:>13{form}}" for cell in cells)


def _means_over_pictures(report: dict[str, Any]) -> list[str]:
    lines = [_line(f"{report['images']} images", report["fov"])]
    for region, title in _REGIONS.items():
        lines.append(_line(title, report[region].values(), ".4f"))
    counts = []
    for name, whole in report["covered"]["whole_image"].items():
        inside = report["covered"]["fov"][name]
        counts.append(whole if whole == inside else f"{whole}, {inside}")
    return [*lines, _line("means cover", counts), ""]


def _table(report: dict[str, Any]) -> str:
    lines = _means_over_pictures(report) if "covered" in report else []
    lines.append(f"Pooled over the pixels that count in {report['images']} images:")
    lines.append(_line("class", _PER_CLASS))
    names = report["class_names"] or []
    for number in range(len(report["iou"])):
        line = _line(number, [report[measure][number] for measure in _PER_CLASS], ".4f")
        if number < len(names):
            line += f"  {printable(names[number])}"
        lines.append(line)
    lines.append(f"mIoU {report['miou']:.4f}, pixel accuracy {report['pixel_accuracy']:.4f}")
    lines += summary_lines(report, range(len(report["iou"])), "pixels")
    return "\n".join(lines)


def _with_names(rows: list[dict[str, Any]], names: list[str]) -> list[dict[str, Any]]:
    titles = {
        f"iou_{number}": f"iou_{number}_{printable(name)}" for number, name in enumerate(names)
    }
    return [{titles.get(key, key): value for key, value in row.items()} for row in rows]


def _model_and_set(arguments: Namespace) -> tuple[Model, data.SegmentationDataset]:
    if arguments.model is not None:
        model = load_model(arguments.model, arguments)
        return model, open_set(arguments, model.settings)
    dataset = open_set(arguments)
    default = "drive" if isinstance(dataset, data.DRIVE) else "fundus"
    return load_model(None, arguments, default), dataset


def _refuse_a_mask(image: Tensor) -> None:
    """For a model of retinas. A mask has a few values, or after JPEG is black and white."""
    grey = intensities(image).mean(0)
    is_white = grey > 7 / 8
    is_two_toned = is_white.any() and (is_white | (grey < 1 / 8)).float().mean() > 0.97
    if is_two_toned or len(grey[::4, ::4].unique()) <= _FEW_VALUES:
        raise ValueError(
            "it is a mask, and no photograph; evaluate runs a model on the pictures, so to compare "
            "masks with labels use lmm-torch score"
        )


def run(arguments: Namespace) -> int:
    strength = arguments.strength
    if strength is None and arguments.darken:
        strength = PAPER_STRENGTH
    check_strength(strength or 0)
    scores = {name: getattr(arguments, name) for name in FURTHER_SCORES}
    scoring = Scoring(arguments.surface, **scores)
    model, dataset = _model_and_set(arguments)
    results = Results([*dataset.files, *model.files], arguments.overwrite)
    if arguments.csv is not None:
        prepare_table(arguments.csv, results)
    model.check_classes(dataset.classes)

    def lit(image: Tensor, region: Tensor) -> Tensor:
        if arguments.model is None or model.settings.framing != Framing():
            _refuse_a_mask(image)
        model.check_picture(image, region)
        return lmm_torch.vessels.darken(image, region, strength) if strength else image

    faults = Faults()
    report = segmentation.evaluate(
        model,
        dataset,
        change=lit,
        per_image=True,
        guard=faults.guard,
        progress=True,
        surface=arguments.surface,
        **scores,
    )
    rows = report.pop("per_image")
    if rows:
        text = as_json(report) if arguments.json else _table(report)
        say(*text.split("\n"), out=True)
        if arguments.csv is not None:
            rows = [row | scoring.settings for row in rows]
            table = as_csv(_with_names(rows, report["class_names"] or []))
            results.write({arguments.csv: table})
    return faults.finish()
