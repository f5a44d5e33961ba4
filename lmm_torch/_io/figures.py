"""Figures as files, and the legend of a picture of classes."""

import io
import re
import warnings

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .classes import Classes, printable

UNCOUNTED = (150, 150, 150)
_MOST_SHOWN = 60
_LONGEST_TITLE = 32


def encode_figure(figure: Figure, kind: str = "png", dpi: float = 100) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def drawable(name: str) -> str:
    """With one mark for each run of letters that the font lacks, and would show as boxes."""
    letters = font_manager.get_font(
        font_manager.findfont(font_manager.FontProperties())
    ).get_charmap()
    known = "".join(c if ord(c) in letters else "\0" for c in printable(name))
    return re.sub("\0+", "…", known)


def add_legend(figure: Figure, classes: Classes, values: list[str] | None = None) -> None:
    """``values`` are those in the labels, for a legend of labels; it also shows what is ignored."""
    titles = []
    in_masks = classes.mask_values
    for number in range(min(len(classes), _MOST_SHOWN)):
        title = classes.title(number)[:_LONGEST_TITLE]
        if values is None and classes.names:
            title = f"{in_masks[number]} {printable(classes.names[number])}"[:_LONGEST_TITLE]
        if values is not None and not classes.names and title != values[number]:
            title = f"{title}: {values[number]}"
        titles.append(drawable(title))
    colours = classes.palette[: len(titles)]
    if values is not None:
        titles.append("ignored")
        colours.append(UNCOUNTED)
    handles = [Patch(facecolor=f"#{bytes(colour).hex()}", edgecolor="k") for colour in colours]
    columns = min(len(titles), 110 // (max(map(len, titles)) + 6))
    legend = figure.legend(handles, titles, loc="outside lower center", ncols=columns)
    for text in legend.get_texts():
        text.set_parse_math(False)


def encode_legend(classes: Classes) -> bytes:
    """As a PNG of its own."""
    figure = Figure(figsize=(12, 0.4), layout="constrained")
    buffer = io.BytesIO()
    add_legend(figure, classes)
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(buffer, format="png", bbox_inches="tight")
    return buffer.getvalue()
