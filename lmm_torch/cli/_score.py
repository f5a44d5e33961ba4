"""``lmm-torch score``."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._io.class_finding import is_mask
from .._io.classes import (
    COLOUR,
    OTHER,
    Array,
    Classes,
    Survey,
    asked_classes,
    codes_as_text,
    members,
    rgb_of,
)
from .._io.files import FileError, Results
from .._io.grids import check_same_grid
from .._io.label_maps import LabelMap, classes_of_maps, open_map
from .._io.names import (
    Predictions,
    list_maps,
    refuse_unread,
    some_of,
    stem_of,
    warn_of_unread,
    without_other_results,
)
from .._io.pixel_size import given_size, trusted
from .._io.progress import with_progress
from .._io.terminal import say
from ..metrics._report import Case, Scoring, summary_of
from ._faults import Faults
from ._flags import FURTHER_SCORES
from ._summaries import summary_lines
from ._tables import as_csv, as_json, prepare_table

_UNITS = {"px": "pixels", "given": "the unit of --pixel-size"}


def _files_in(given: Path) -> list[Path]:
    if not given.exists():
        raise FileError(given, "no such file or folder")
    if not given.is_dir():
        return [given]
    paths = list_maps(given)
    if not paths:
        refuse_unread(given)
        raise FileError(given, "the folder holds no label pictures or volumes")
    warn_of_unread(given, paths)
    # A file that was unzipped beside its archive is the same file.
    listed = set(paths)
    return without_other_results([path for path in paths if path.with_suffix("") not in listed])


def _has_our_palette(survey: Survey, classes: Classes) -> bool:
    """Whether it is as ``segment`` writes a mask of these classes."""
    colours = dict(zip(classes.mask_values, classes.palette, strict=True))
    entries = (survey.palette or {}).items()
    return bool(entries) and all(colours.get(n) == tuple(rgb_of([code])[0]) for n, code in entries)


def _classes_of_prediction(own: Survey, label: Survey, classes: Classes) -> Classes:
    """It holds the labels' values, or is a mask of two tones, or is what ``segment`` writes."""
    if len(classes) > 2:
        is_ours = _has_our_palette(own, classes) and not _has_our_palette(label, classes)
        return Classes(tuple(classes.mask_values), classes.ignore) if is_ours else classes
    values = [value for group in classes.values for value in members(group)]
    if OTHER in values or (not classes.are_tones and own.among(values).all()):
        return Classes(classes.values)
    if own.edges == "soft" or is_mask(own.used.tolist()):
        return Classes()
    if classes.are_tones and own.edges == "exact" and own.used[-1] < COLOUR:
        held = codes_as_text(own.used[:5].tolist())
        raise FileError(own.path, f"it holds {held}, but the labels are masks; give --classes")
    return classes


def _predicted(prediction: LabelMap, label: LabelMap, classes: Classes) -> Array:
    check_same_grid(prediction.path, prediction.grid, label.grid, "its label")
    own = _classes_of_prediction(prediction.file.survey, label.file.survey, classes)
    numbers = prediction.numbers(own)
    numbers[numbers == own.ignore_index] = 0
    return numbers


class _Scorer:
    """Scores one pair after another, and keeps their rows."""

    def __init__(self, arguments: Namespace, labels: list[Path]) -> None:
        self.scoring = Scoring(
            arguments.tolerance,
            boundary_iou=arguments.boundary_iou,
            include_background=arguments.background,
            **{name: getattr(arguments, name) for name in FURTHER_SCORES},
        )
        self.given_size = given_size(arguments.pixel_size)
        self.has_ids = arguments.instances and arguments.objects is not None
        asked = asked_classes(arguments.classes, arguments.instances)
        self.classes = classes_of_maps(labels, asked, arguments.ignore, arguments.invert_labels)
        self.titles = self.classes.titles[not arguments.background :]
        self.cases: dict[Path, Case] = {}
        self.unit = ""

    def add(self, prediction_path: Path | None, label_path: Path) -> None:
        label = open_map(label_path)
        target = label.numbers(self.classes)
        prediction = None if prediction_path is None else open_map(prediction_path)
        found = np.zeros_like(target)
        declared = label.grid.size
        if prediction is not None:
            found = _predicted(prediction, label, self.classes)
            declared = declared or prediction.grid.size
        size = self.given_size or trusted(declared)
        if self.unit not in ("", size.unit):
            raise ValueError(f"it is in {size.unit}, but others in {self.unit}; give --pixel-size")
        ids = None
        if self.has_ids:
            theirs = torch.from_numpy(label.ids(target == 1))
            ours = torch.from_numpy(prediction.ids(found == 1)) if prediction else 0 * theirs
            ids = (ours, theirs)
        self.cases[label_path] = self.scoring.of(
            torch.from_numpy(found),
            torch.from_numpy(target),
            len(self.classes),
            size.along(label.grid.axes),
            self.classes.ignore_index,
            ids,
        )
        self.unit = size.unit

    @property
    def settings(self) -> dict[str, Any]:
        return {"unit": self.unit, "tolerance": self.scoring.tolerance, **self.scoring.settings}

    def rows(self) -> list[dict[str, Any]]:
        are_distinct = len(set(map(stem_of, self.cases))) == len(self.cases)
        rows = []
        for path, case in self.cases.items():
            for column, title in enumerate(self.titles):
                row = {"case": stem_of(path) if are_distinct else path.name, "class": title}
                rows.append(
                    row | {name: each[column] for name, each in case.items()} | self.settings
                )
        return rows


def _report(scorer: _Scorer, missing: list[Path], total: int, arguments: Namespace) -> Any:
    """Prints the summary, and gives the files to write."""
    summary = summary_of(list(scorer.cases.values())) | scorer.settings
    rows = scorer.rows()
    counts = {"cases": len(scorer.cases), "refused": total - len(scorer.cases)}
    named = {"missing": [path.name for path in missing], "classes": scorer.titles}
    as_text = as_json(counts | named | {"summary": summary, "rows": rows})
    lines = [f"{len(scorer.cases)} of {total} cases scored, {len(missing)} with no prediction."]
    lines += summary_lines(summary, scorer.titles, _UNITS.get(scorer.unit, scorer.unit))
    say(*([as_text] if arguments.json is True else lines), out=True)
    files = {arguments.csv: as_csv(rows), arguments.json: as_text.encode()}
    return {path: content for path, content in files.items() if isinstance(path, Path)}


def run(arguments: Namespace) -> int:
    labels = _files_in(arguments.labels)
    given = _files_in(arguments.predictions)
    if arguments.labels.is_dir() and arguments.labels.samefile(arguments.predictions):
        raise FileError(arguments.labels, "the predictions need a folder of their own")
    results = Results([*labels, *given], arguments.overwrite)
    tables = [path for path in (arguments.csv, arguments.json) if isinstance(path, Path)]
    if len({path.resolve() for path in tables}) < len(tables):
        raise ValueError("--csv and --json need a file each")
    for path in tables:
        prepare_table(path, results)
    scorer = _Scorer(arguments, labels)
    predictions = Predictions(arguments.predictions, given)
    are_two_files = arguments.labels.is_file() and arguments.predictions.is_file()
    faults = Faults()
    pairs: dict[Path, Path | None] = {}
    for label in labels:
        with faults.guard(label):
            pairs[label] = given[0] if are_two_files else predictions.of(label)
    if pairs and not any(pairs.values()):
        raise FileError(
            arguments.predictions, f"no file is named like a label, as {labels[0].name}"
        )
    if unused := sorted(set(given) - set(pairs.values())):
        warnings.warn(f"{some_of(unused)}: not scored, for want of a label", stacklevel=1)
    missing = [label for label, prediction in pairs.items() if prediction is None]
    for label in missing:
        say(f"warning: {predictions.missing(label)}, which counts as a miss")
    for label, prediction in with_progress(pairs.items(), "score"):
        with faults.guard(label):
            scorer.add(prediction, label)
    if scorer.cases:
        results.write(_report(scorer, missing, len(labels), arguments))
    return faults.finish()
