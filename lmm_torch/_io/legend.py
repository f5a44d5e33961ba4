"""The legend of a picture of classes."""

import io
import warnings

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .classes import Classes

UNCOUNTED = (150, 150, 150)
_MOST_SHOWN, _LONGEST = 60, 32


def add_legend(figure: Figure, classes: Classes, values: list[str] | None = None) -> None:
    """``values`` are those in the labels, for a legend of labels; it also shows what is ignored."""
    titles = [classes.title(number)[:_LONGEST] for number in range(min(len(classes), _MOST_SHOWN))]
    colours = classes.palette[: len(titles)]
    if values is not None:
        titles = [
            t if classes.names or t == v else f"{t}: {v}"
            for t, v in zip(titles, values, strict=False)
        ]
        titles, colours = [*titles, "ignored"], [*colours, UNCOUNTED]
    handles = [Patch(facecolor=f"#{bytes(colour).hex()}", edgecolor="k") for colour in colours]
    columns = min(len(titles), 110 // (max(map(len, titles)) + 6))
    legend = figure.legend(handles, titles, loc="outside lower center", ncols=columns)
    for text in legend.get_texts():
        text.set_parse_math(False)


def encode_legend(classes: Classes) -> bytes:
    """As a PNG of its own."""
    figure, buffer = Figure(figsize=(12, 0.4), layout="constrained"), io.BytesIO()
    add_legend(figure, classes)
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(buffer, format="png", bbox_inches="tight")
    return buffer.getvalue()
