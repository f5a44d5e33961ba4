"""``lmm-torch robustness``."""

import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import data, plot
from .._io.figures import encode_figure
from .._io.files import FileError, Results, prepare_folder
from .._io.images import ModelBits
from .._io.progress import with_progress
from .._io.terminal import say
from ..light import Relight
from ..models import Framing
from ..segmentation import LightScore, Segmentation, robustness
from . import _relight
from ._batch import masks_in
from ._faults import Faults
from ._flags import reading_of
from ._models import Model, load_model
from ._sets import open_set
from ._tables import as_csv, as_json

_MOST_TO_CALIBRATE = 50


def _unlabelled_pictures(arguments: Namespace) -> list[Path]:
    """Those of a root that has no labels. One that has some is a set, even if it does not open."""
    root = arguments.root
    if arguments.labels or arguments.layout or (root / "labels").exists():
        return []
    if any(layout.recognises(root) for layout in data.LAYOUTS.values()):
        return []
    folder = root / "images" if (root / "images").is_dir() else root
    return data.list_images(folder) if folder.is_dir() else []


class _Pictures:
    """The set, with or without labels. A bad file is reported, and left out for every model."""

    def __init__(self, arguments: Namespace, models: list[Model]) -> None:
        self.faults = Faults()
        self.models = models
        framings = [model.settings.framing for model in models]
        self.framing = next((framing for framing in framings if framing != Framing()), Framing())
        self.masks = masks_in(arguments.mask)
        self.dataset: data.SegmentationDataset | None = None
        try:
            self.dataset = open_set(arguments, models[0].settings)
            self.paths = self.dataset.images
            self.files = self.dataset.files
        except FileError:
            self.paths = self.files = _unlabelled_pictures(arguments)
            if not self.paths:
                raise
        if self.dataset is not None:
            for model in models:
                model.check_classes(self.dataset.classes)
        self.bits = arguments.bits or ModelBits(models[0].settings.bits)
        self.reading = reading_of(arguments, models[0].settings)
        self.bad: set[Path] = set()

    def _read(self, index: int) -> tuple[Tensor, dict[str, Tensor | None]]:
        if self.dataset is not None:
            image, label, region = self.dataset.read(index, self.framing)
            return image, {"label": label, "fov": region}
        path = self.paths[index]
        mask = self.masks.find(path) if self.masks else None
        image, found = data.read_with_region(path, mask, self.framing, self.bits, **self.reading)
        return image, {"fov": found}

    def items(self, action: str, step: int = 1) -> Iterator[Any]:
        for index, path in enumerate(with_progress(self.paths[::step], action)):
            if path in self.bad:
                continue
            item = None
            with self.faults.guard(path):
                image, target = self._read(index * step)
                for model in self.models:
                    model.check_picture(image, target["fov"])
                item = image, target
            if item is None:
                self.bad.add(path)
            else:
                yield item


def _calibrated(arguments: Namespace, pictures: _Pictures) -> Relight:
    if arguments.like:
        items = _relight.well_lit(_relight.like(arguments.like), arguments, None)
    else:
        print("Without --like, Relight takes its reference from this set's light.", file=sys.stderr)
        some = pictures.items("calibrate", math.ceil(len(pictures.paths) / _MOST_TO_CALIBRATE))
        items = ((_relight.in_colour(image), target) for image, target in some)
    return Relight.calibrate(items, local=arguments.local)


def _behind(relight: Relight, model: Model) -> Callable[..., Segmentation]:
    relight.to(model.device)
    return lambda image, region: model(_relight.relit(relight, image, region), region)


def _table(results: dict[str, list[LightScore]]) -> list[str]:
    first = next(iter(results.values()))
    widths = [max(len(name), 6) + 2 for name in results]
    lines = [f"{first[0].measure} against the {first[0].against}"]
    lines += [f"{'light':<12}{'strength':>9}" + "".join(map(str.rjust, results, widths))]
    for row in zip(*results.values(), strict=True):
        cells = "".join(f"{each.score:>{n}.4f}" for each, n in zip(row, widths, strict=True))
        lines.append(f"{row[0].kind:<12}{row[0].strength:>9g}{cells}")
    return lines


def run(arguments: Namespace) -> int:
    models = [load_model(name, arguments) for name in dict.fromkeys(arguments.model or [None])]
    pictures = _Pictures(arguments, models)
    targets = [arguments.out / f"robustness.{suffix}" for suffix in ("csv", "json", "png")]
    prepare_folder(arguments.out)
    inputs = [*pictures.files, *(path for model in models for path in model.files)]
    output = Results(inputs, arguments.overwrite)
    output.check(*targets)
    callables: dict[str, Any] = {model.name: model for model in models}
    if arguments.relight or arguments.local or arguments.like:
        relight = _calibrated(arguments, pictures)
        callables |= {f"{model.name}, relit": _behind(relight, model) for model in models}
    ignore = pictures.dataset.classes.ignore_index if pictures.dataset else -1
    results = {
        name: robustness(model, pictures.items(name), seed=arguments.seed, ignore=ignore)
        for name, model in callables.items()
    }
    say(*_table(results), out=True)
    rows = [{"model": name, **row._asdict()} for name, scores in results.items() for row in scores]
    contents = [as_csv(rows), as_json(rows).encode(), encode_figure(plot.robustness(results))]
    output.write(dict(zip(targets, contents, strict=True)))
    say(f"Written: {', '.join(map(str, targets))}", out=True)
    return pictures.faults.finish()
