"""Show users what was understood of their data, and what was left out."""

import contextlib
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._images import as_rgb
from .._io.classes import Classes, printable
from .._io.figures import UNCOUNTED, add_legend, drawable
from .._io.files import FileError
from .._io.names import list_images, some_of, why_unread
from .._io.terminal import escaped
from ..data import SegmentationDataset, find_splits, open_dataset
from ..models import Framing
from ._examples import Examples

_SAMPLES = 8
_SHOWN_SIDE = 500


def _meanings(classes: Classes) -> list[str]:
    if classes.are_tones:
        return ["unpainted", "painted"]
    return [str(value) for value in classes.values]


def _origin(examples: Examples) -> str:
    counts = Counter(
        str(getattr(source.dataset, "root", None) or type(source.dataset).__name__)
        for source in examples.sources
    )
    return ", ".join(f"{count} images of {escaped(root)}" for root, count in counts.items())


def _validated_on(training: Examples, validation: Examples) -> str:
    if validation is training and training.are_scribbles:
        return "none; with nothing to validate on but scribbles, the threshold is not tuned"
    if validation is training:
        return "none; with nothing to validate on, the threshold is chosen on the training pictures"
    is_held_out = any(s.dataset is training.sources[0].dataset for s in validation.sources)
    return f"{_origin(validation)} (held out)" if is_held_out else _origin(validation)


def _class_table(training: Examples) -> list[str]:
    classes = training.classes
    shares = training.pixels / training.pixels.sum()
    header = "  class  in the labels  of the pixels"
    lines = [f"{header}  name" if classes.names else header]
    for number, meaning in enumerate(_meanings(classes)):
        name = f"  {printable(classes.names[number])}" if classes.names else ""
        lines.append(f"  {number:>5}  {meaning:>13}  {shares[number]:>13.2%}{name}")
    return lines


def _values_in(training: Examples) -> list[Any]:
    # With 255 ignored, two tones can only be these.
    values = [0, 1] if training.classes.are_tones else training.classes.values
    return [value for value, count in zip(values, training.pixels, strict=False) if count]


def _ignored(training: Examples) -> str:
    ignored = [f"label value {value}" for value in training.classes.ignore]
    if ignored and not training.ignored_pixels:
        held = ", ".join(map(str, _values_in(training)))
        return f"no training label holds the {' or the '.join(ignored)}; they hold {held:.200}"
    datasets = [source.dataset for source in training.sources]
    has_masks = any(getattr(dataset, "has_masks", not ignored) for dataset in datasets)
    if training.pixels[-1] and (has_masks or training.framing != Framing()):
        ignored.append("what is outside the field of view")
    if training.pixels[-1] and not ignored:
        ignored.append("nodata")
    if not ignored:
        return "nothing"
    return f"{', '.join(ignored)} ({training.pixels[-1] / training.pixels.sum():.2%} of the pixels)"


def summary(training: Examples, validation: Examples) -> str:
    sizes = sorted(training.sizes + validation.sizes, key=math.prod)
    span = " to ".join(dict.fromkeys(f"{w}x{h}" for h, w in (sizes[0], sizes[-1])))
    layouts = dict.fromkeys(getattr(source.dataset, "layout", "") for source in training.sources)
    scale = str(training.framing)
    if training.zoom != 1:
        resized = f"resized by {training.zoom:g}"
        scale = resized if training.framing == Framing() else f"{scale}, then {resized}"
    bands = sorted(training.by_bands | validation.by_bands)
    lines = []
    if any(layouts):
        lines.append(f"Layout:     {', '.join(filter(None, layouts))}")
    lines += [
        f"Training:   {_origin(training)}",
        f"Validation: {_validated_on(training, validation)}",
        f"Sizes:      {span}; {scale}",
        f"Bands:      {', '.join(map(str, bands))}",
        f"Classes:    {len(training.classes)}",
        *_class_table(training),
        f"Ignored:    {_ignored(training)}",
    ]
    left = sum(examples.overflow for examples in {training, validation})
    if left:
        lines.append(f"Memory:     {left} images do not fit data.memory, and are read as needed")
    return "\n".join(lines)


def warn_of_absent_classes(training: Examples) -> None:
    classes = training.classes
    meanings = _meanings(training.classes)
    absent = []
    for number in (training.pixels[:-1] == 0).nonzero()[:, 0].tolist():
        title = classes.title(number)
        if meanings[number] != str(number):
            title += f" (value {meanings[number]})"
        absent.append(title)
    if absent:
        warnings.warn(
            f"no training pixel has the class {', '.join(absent):.400}, so the net cannot learn it",
            stacklevel=1,
        )


def sample_sheet(examples: Examples) -> Figure:
    count = min(_SAMPLES, len(examples))
    classes = examples.classes
    colours = np.array([*classes.palette, UNCOUNTED]) / 255
    figure = Figure(figsize=(12, 2.5 * math.ceil(count / 2) + 0.8), layout="constrained")
    axes = figure.subplots(math.ceil(count / 2), 4, squeeze=False).reshape(-1, 2)
    for index, (left, right) in enumerate(axes[:count]):
        example = examples[index]
        thinned = slice(None, None, math.ceil(max(example.image.shape) / _SHOWN_SIDE))
        image, target = example.as_floats(thinned, thinned)
        picture = as_rgb(image).permute(1, 2, 0).clamp(0, 1).numpy()
        numbers = target.numbers(-1).numpy()
        left.imshow(picture)
        left.set_title(drawable(examples.sources[index].name)[:40], fontsize=9, parse_math=False)
        right.imshow(0.45 * picture + 0.55 * colours[numbers])
    for ax in axes.flat:
        ax.set_axis_off()
    add_legend(figure, classes, _meanings(classes))
    return figure


_ANNOTATIONS = (".txt", ".json", ".xml")
# Notes, and lists of classes or of pictures.
_NO_LABEL = re.compile(
    r"(readme|licen[cs]e|notes?|requirements)\b.*|class(es|_names)|label(s|map|_colors)|dataset"
    r"|default|train(ing|val)?|val(id|idation)?|test(ing)?",
    re.IGNORECASE,
)
_MOST_REASONS = 8


def _absolute(paths: Any) -> set[Path]:
    return {Path(os.path.abspath(path)) for path in paths}


def _is_within(path: Path, roots: list[Path]) -> bool:
    return any(Path(os.path.abspath(path)).is_relative_to(root) for root in _absolute(roots))


def _files_below(root: Path) -> Iterator[Path]:
    seen = set()
    for folder, below, names in os.walk(root, followlinks=True):
        seen.add(os.path.realpath(folder))
        below[:] = [
            name
            for name in below
            if not name.startswith((".", "__MACOSX", "ImageSets"))
            and os.path.realpath(Path(folder, name)) not in seen
        ]
        yield from list_images(folder)
        for path in (Path(folder, name) for name in names if not name.startswith(".")):
            is_label = path.name.lower().endswith(_ANNOTATIONS) and not _NO_LABEL.fullmatch(
                path.stem
            )
            if is_label or why_unread(path):
                yield path


def _of_other_splits(root: Path, layout: str | None) -> dict[str, set[Path]]:
    found = {}
    for split, place in find_splits(root, layout).items():
        found[split] = set() if place == root else _absolute(_files_below(place))
        with contextlib.suppress(FileError), warnings.catch_warnings(action="ignore"):
            found[split] |= _absolute(open_dataset(root, split, layout=layout).files)
    return found


def _reasons(
    roots: list[Path], datasets: list[SegmentationDataset], layout: str | None
) -> dict[str, set[Path]]:
    """Why files may be unused. The first reason that holds a file is its own."""
    reasons = {
        "pictures with no label": _absolute(p for each in datasets for p in each.skipped),
    }
    opened = _absolute(each.root for each in datasets)
    own = _absolute(path for each in datasets for path in each.files)
    for root in roots:
        places = find_splits(root, layout)
        for split, files in _of_other_splits(root, layout).items():
            is_opened = places[split] != root and _absolute([places[split]]) <= opened
            if split != "train" and not is_opened:
                reasons.setdefault(f"of the {split} split, which is not read", set()).update(files)
    return reasons | {"labels or masks with no picture": own}


def _reason_for(path: Path, reasons: dict[str, set[Path]]) -> str:
    for reason, files in reasons.items():
        if path in files:
            return reason
    if why_unread(path):
        return "in a format that is not read"
    return f"in {path.parent.name}/, which the layout neither lists nor pairs"


def left_out(roots: list[Path], datasets: list[Any], layout: str | None) -> list[str]:
    """Lines for the summary."""
    datasets = [each for each in datasets if isinstance(each, SegmentationDataset)]
    # A validation set may lie beside the root.
    beyond = [Path(each.root) for each in datasets if not _is_within(Path(each.root), roots)]
    roots = [root for root in (*roots, *beyond) if root.is_dir()]
    if not roots:
        return []
    items = [each.files_of(index) for each in datasets for index in range(len(each))]
    used = _absolute(path for files in items for path in files)
    present = _absolute(path for root in roots for path in _files_below(root))
    unused = sorted(present - used)
    by_reason: dict[str, list[Path]] = {}
    if unused:
        reasons = _reasons(roots, datasets, layout)
        for path in unused:
            by_reason.setdefault(_reason_for(path, reasons), []).append(path)

    lines = [f"Left out:   {len(unused)} of {len(present)} picture and label files"]
    groups = sorted(by_reason.items(), key=lambda pair: -len(pair[1]))
    for reason, paths in groups[:_MOST_REASONS]:
        lines.append(f"  {len(paths):>8}  {printable(f'{reason}: {_examples(paths)}')}")
    others = sum(len(paths) for _, paths in groups[_MOST_REASONS:])
    if others:
        lines.append(f"  {others:>8}  in further folders, which the layout does not read either")
    blank = [files[0] for files in items if files[1:] and not files[1].exists()]
    if blank:
        first = escaped(blank[0])
        lines.append(f"No objects: {len(blank)} pictures have no label file, such as {first}")
    return lines


def _examples(paths: list[Path]) -> str:
    return some_of([path.name for path in paths])
