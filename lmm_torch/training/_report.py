"""Show users what was understood of their data, before any time is spent on it."""

import math
from collections import Counter

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._io.classes import BRIGHT_ON_BLACK, Classes
from .._operands.images import with_channels
from ..models import Framing
from ._examples import Examples, as_floats

_SAMPLES = 8
_SHOWN_SIDE = 500
_MOST_IN_LEGEND = 40
_UNCOUNTED = (150, 150, 150)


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
    lines = [
        f"Training:   {_origin(training)}",
        f"Validation: {_origin(validation)}{' (held out)' * is_held_out}",
        f"Sizes:      {span}; {training.framing}",
        f"Classes:    {len(classes)}",
        "  class  in the labels  of the pixels",
    ]
    for number, meaning in enumerate(_meanings(classes)):
        lines.append(f"  {number:>5}  {meaning:>13}  {training.pixels[number] / total:>13.2%}")
    ignored = [f"label value {value}" for value in classes.ignore]
    has_masks = any(getattr(s.dataset, "has_masks", not ignored) for s in training.sources)
    if training.pixels[-1] and (has_masks or training.framing != Framing()):
        ignored.append("what is outside the field of view")
    fraction = f" ({training.pixels[-1] / total:.2%} of the pixels)" if ignored else ""
    lines.append(f"Ignored:    {', '.join(ignored) or 'nothing'}{fraction}")
    if left := training.overflow + validation.overflow:
        lines.append(f"Memory:     {left} images do not fit data.memory, and are read as needed")
    return "\n".join(lines)


def sample_sheet(examples: Examples) -> Figure:
    count, classes = min(_SAMPLES, len(examples)), examples.classes
    colours = np.array([*classes.palette, _UNCOUNTED], np.uint8)
    figure = Figure(figsize=(12, 2.5 * math.ceil(count / 2) + 0.8), layout="constrained")
    axes = figure.subplots(math.ceil(count / 2), 4, squeeze=False).reshape(-1, 2)
    for index, (left, right) in enumerate(axes[:count]):
        example = examples[index]
        thinned = slice(None, None, math.ceil(max(example.image.shape) / _SHOWN_SIDE))
        image, (label, weight) = as_floats(example, thinned, thinned)
        left.imshow(with_channels(image, 3).permute(1, 2, 0).clamp(0, 1).numpy())
        left.set_title(examples.sources[index].name, fontsize=9, parse_math=False)
        right.imshow(colours[label.round().long().masked_fill(weight < 0.5, -1).numpy()])
    for ax in axes.flat:
        ax.set_axis_off()
    names = [f"{n}: {m}" if m != str(n) else m for n, m in enumerate(_meanings(classes))]
    entries = [*zip(names[:_MOST_IN_LEGEND], colours, strict=False), ("ignored", colours[-1])]
    handles = [Patch(facecolor=colour / 255, edgecolor="k", label=n) for n, colour in entries]
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 8))
    return figure
