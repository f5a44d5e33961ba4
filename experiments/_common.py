"""What the experiment scripts share: arguments, figures and tables."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import interpolate

from lmm_torch import data, lip, plot

CLASSICAL = "classical"
LOGARITHMIC = "logarithmic"
BOUNDS = {CLASSICAL: float("inf"), LOGARITHMIC: 256}


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    return parser


def add_training_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, default=180, help="of training, per run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--precision", default="32-true", help="bf16-mixed on newer CPUs")


def with_spread(runs: Sequence[Sequence[float]]) -> list[str]:
    """For each column, the mean of the runs and half their range."""
    pairs = zip(np.mean(runs, 0), np.ptp(runs, 0) / 2, strict=True)
    return [f"{mean:.3f} ± {spread:.3f}" for mean, spread in pairs]


def launch(main: Callable[[], Any]) -> None:
    """Run a script, ending with one line rather than a traceback on a bad file or argument."""
    try:
        main()
    except ValueError as error:
        sys.exit(f"{Path(sys.argv[0]).name}: {error}")


def grey_levels(path: Path, longest_side: int | None = None) -> Tensor:
    """A picture's luminance on the LIP scale, ``(H, W)``, reduced to a longest side."""
    f = lip.from_image(data.read_image(path))
    f = lip.luminance(f) if len(f) == 3 else f[0]
    if longest_side is None or max(f.shape) <= longest_side:
        return f
    size = [round(n * longest_side / max(f.shape)) for n in f.shape]
    return interpolate(f[None, None], size, mode="area")[0, 0]


def grid(rows: int, columns: int, width: float = 3.4, height: float = 2.8) -> tuple[Figure, Any]:
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def show(ax: Axes, picture: Tensor, title: str, top: float | None = None) -> None:
    """Draw grey levels as a photograph or, with ``top``, a residue from black at 0 to white."""
    ax.imshow(picture.numpy(), cmap="gray_r" if top is None else "gray", vmin=0, vmax=top or 255)
    ax.set_title(title, fontsize=10)
    ax.set_axis_off()


def save(figure: Figure, path: Path, dpi: float = 100) -> None:
    plot.save(figure, path, dpi)
    print(f"Figure: {path}")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]], digits: int = 4) -> None:
    """Print Markdown."""
    cells = [
        [f"{c:.{digits}f}" if isinstance(c, float) else str(c) for c in r] for r in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
