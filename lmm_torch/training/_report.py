"""Show users what was understood of their data, before any time is spent on it."""

import math
import warnings
from collections import Counter

import numpy as np
from matplotlib.figure import Figure

from .._io.classes import BRIGHT_ON_BLACK, Classes, printable
from .._io.figures import UNCOUNTED, add_legend
from .._operands.images import as_rgb
from ..models import Framing
from ._examples import Examples, as_floats

_SAMPLES = 8
_SHOWN_SIDE = 500


def _meanings(classes: Classes) -> list[str]:
    if classes.are_tones:
        return ["dark", "bright"] if classes.values == BRIGHT_ON_BLACK else ["white", "drawn"]
    return [str(value) for value in classes.values]


def _origin(examples: Examples) -> str:
    counts = Counter(
        str(getattr(source.dataset, "root", None) or type(source.dataset).__name__)
        for source in examples.sources
    )
    return ", ".join(f"{count} images of {root}" for root, count in counts.items())


def summary(training: Examples, validation: Examples) -> str:
    classes, total = training.classes, training.pixels.sum().item()
    sizes = sorted(training.sizes + validation.sizes, key=math.prod)
    span = " to ".join(dict.fromkeys(f"{w}x{h}" for h, w in (sizes[0], sizes[-1])))
    is_held_out = any(s.dataset is training.sources[0].dataset for s in validation.sources)
    layouts = {getattr(s.dataset, "layout", None): None for s in training.sources}
    lines = [f"Layout:     {', '.join(filter(None, layouts))}"] * any(layouts)
    lines += [
        f"Training:   {_origin(training)}",
        f"Validation: {_origin(validation)}{' (held out)' * is_held_out}",
        f"Sizes:      {span}; {training.framing}",
        f"Bands:      {', '.join(map(str, sorted(training.by_bands | validation.by_bands)))}",
        f"Classes:    {len(classes)}",
        "  class  in the labels  of the pixels" + "  name" * bool(classes.names),
    ]
    for number, meaning in enumerate(_meanings(classes)):
        name = f"  {printable(classes.names[number])}" if classes.names else ""
        share = training.pixels[number] / total
        lines.append(f"  {number:>5}  {meaning:>13}  {share:>13.2%}{name}")
    ignored = [f"label value {value}" for value in classes.ignore]
    has_masks = any(getattr(s.dataset, "has_masks", not ignored) for s in training.sources)
    if training.pixels[-1] and (has_masks or training.framing != Framing()):
        ignored.append("what is outside the field of view")
    fraction = f" ({training.pixels[-1] / total:.2%} of the pixels)" if ignored else ""
    lines.append(f"Ignored:    {', '.join(ignored) or 'nothing'}{fraction}")
    if left := training.overflow + validation.overflow:
        lines.append(f"Memory:     {left} images do not fit data.memory, and are read as needed")
    return "\n".join(lines)


def warn_of_absent_classes(training: Examples) -> None:
    classes, meanings = training.classes, _meanings(training.classes)
    absent = [
        classes.title(n) + f" (value {meanings[n]})" * (meanings[n] != str(n))
        for n in (training.pixels[:-1] == 0).nonzero()[:, 0].tolist()
    ]
    if absent:
        warnings.warn(
            f"no training pixel has the class {', '.join(absent):.400}, so the net cannot learn it",
            stacklevel=1,
        )


def sample_sheet(examples: Examples) -> Figure:
    count, classes = min(_SAMPLES, len(examples)), examples.classes
    colours = np.array([*classes.palette, UNCOUNTED]) / 255
    figure = Figure(figsize=(12, 2.5 * math.ceil(count / 2) + 0.8), layout="constrained")
    axes = figure.subplots(math.ceil(count / 2), 4, squeeze=False).reshape(-1, 2)
    for index, (left, right) in enumerate(axes[:count]):
        example = examples[index]
        thinned = slice(None, None, math.ceil(max(example.image.shape) / _SHOWN_SIDE))
        image, (label, weight) = as_floats(example, thinned, thinned)
        picture = as_rgb(image).permute(1, 2, 0).clamp(0, 1).numpy()
        numbers = label.round().long().masked_fill(weight < 0.5, -1).numpy()
        left.imshow(picture)
        left.set_title(printable(examples.sources[index].name)[:40], fontsize=9, parse_math=False)
        right.imshow(0.45 * picture + 0.55 * colours[numbers])
    for ax in axes.flat:
        ax.set_axis_off()
    add_legend(figure, classes, _meanings(classes))
    return figure
