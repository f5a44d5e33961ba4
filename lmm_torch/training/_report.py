"""Show users what was understood of their data, before any time is spent on it."""

import math
import warnings
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._images import as_rgb
from .._io.classes import Classes, printable
from .._io.figures import UNCOUNTED, add_legend, drawable
from .._io.terminal import escaped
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
