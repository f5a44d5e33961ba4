"""Figures of probes, branches and scores. They are made without pyplot, so they need no screen."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import Module

from ._checks import check_tensor
from ._io.figures import encode_figure
from ._io.files import PathLike, write_file
from ._operands import as_heights
from .nn import Morphology
from .nn._oriented import Turning

__all__ = ["branches", "layer", "net", "probe", "robustness", "save"]

_COLOURS = colormaps["viridis"].with_extremes(bad="0.92")
_MOST_NUMBERS = 60


def _heights(b: Tensor) -> Any:
    """Heights as an array, with NaN outside the support."""
    b = as_heights(b.detach()).float()
    return b.masked_fill(b == -math.inf, math.nan).cpu().numpy()


def _mosaic(tiles: Any, columns: int) -> Any:
    """Lay ``(count, H, W)`` out in rows, with a gap of NaN between tiles."""
    rows = math.ceil(len(tiles) / columns)
    spaced = np.pad(
        tiles, ((0, rows * columns - len(tiles)), (0, 1), (0, 1)), constant_values=np.nan
    )
    grid = spaced.reshape(rows, columns, *spaced.shape[1:]).swapaxes(1, 2)
    return grid.reshape(rows * spaced.shape[1], -1)[:-1, :-1]


def _draw(bank: Any, ax: Axes | None, columns: int | None = None) -> Figure:
    """Draw ``(count, *kernel)``: curves for signals, a mosaic for the rest."""
    count = len(bank)
    kernel = bank.shape[1:]
    if len(kernel) > 1:
        usual = kernel[0] if len(kernel) == 3 else min(count, math.ceil(math.sqrt(2 * count)))
        bank = _mosaic(bank.reshape(-1, *kernel[-2:]), columns or usual)
    if ax is None:
        aspect = min(max(bank.shape[0] / bank.shape[1], 0.35), 1.2) if len(kernel) > 1 else 0.6
        ax = Figure(figsize=(6, 5 * aspect + 0.4), layout="constrained").subplots()
    figure: Any = ax.figure
    if len(kernel) == 1:
        ax.plot(np.arange(kernel[0]) - kernel[0] // 2, bank.T, marker=".")
        ax.set(xlabel="offset", ylabel="grey level")
    else:
        picture = ax.imshow(bank, cmap=_COLOURS, interpolation="nearest")
        ax.set_axis_off()
        if np.nanmax(bank) > np.nanmin(bank):
            figure.colorbar(picture, ax=ax, label="grey level", shrink=0.8)
    return figure


def probe(b: Tensor, ax: Axes | None = None) -> Figure:
    """Draw a probe of 1 to 3 axes on ``ax`` or a new figure; a volume is shown slice by slice.

    Args:
        b: heights or a bool footprint.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if ``b`` does not have 1 to 3 axes.

    Examples:
        >>> plot.save(plot.probe(probes.hemisphere(5)), "probe.png")
    """
    check_tensor(b, "b")
    if not 1 <= b.dim() <= 3:
        raise ValueError(f"b must have 1 to 3 axes, got {tuple(b.shape)}; plot.layer draws a bank")
    return _draw(_heights(b)[None], ax)


def layer(module: Morphology, ax: Axes | None = None) -> Figure:
    """Draw a layer's bank ``(out, in // groups, *kernel)`` in reading order, on one colour scale.

    The parts of a probe share a tile unless they overlap. A probe that turns gets a row, with a
    column for each orientation.

    Args:
        module: a layer of ``nn`` that has probes.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        TypeError: if the module is no such layer.

    Examples:
        >>> plot.save(plot.layer(nn.TopHat(1, 4, 5)), "layer.png")
    """
    if not isinstance(module, Morphology):
        raise TypeError(f"module must be a layer of lmm_torch.nn, got {type(module).__name__}")
    if isinstance(module, Turning):
        return _draw(_heights(module.turned_probes.flatten(0, 1)), ax, module.orientations)
    parts = _heights(module.probe)
    count = math.prod(parts.shape[: -len(module.kernel_size) - 2])
    parts = parts.reshape(count, -1, *module.kernel_size)
    if np.isfinite(parts).sum(0).max() == 1:
        parts = np.fmax.reduce(parts, keepdims=True)
    return _draw(parts.reshape(-1, *module.kernel_size), ax)


def net(module: Module) -> Figure:
    """Draw the probes of every morphological layer in a net, each under its name.

    Args:
        module: any module.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if it holds no layer with probes.

    Examples:
        >>> plot.save(plot.net(models.OrientedNet(channels=(4, 8))), "net.png")
    """
    layers = {name: part for name, part in module.named_modules() if isinstance(part, Morphology)}
    if not layers:
        raise ValueError(f"this {type(module).__name__} holds no layer of lmm_torch.nn")
    columns = math.ceil(len(layers) / math.isqrt(len(layers)))
    rows = math.ceil(len(layers) / columns)
    figure = Figure(figsize=(3.2 * columns, 2 * rows), layout="constrained")
    for place, (name, part) in enumerate(layers.items(), 1):
        ax = figure.add_subplot(rows, columns, place)
        ax.set_title(f"{name}: {type(part).__name__}", fontsize=9)
        layer(part, ax)
    return figure


def robustness(results: Mapping[str, Sequence[Any]], ax: Axes | None = None) -> Figure:
    """Draw score against stops, a curve for each name's result of ``segmentation.robustness``.

    Args:
        results: for each model's name, what ``segmentation.robustness`` gave.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> rows = segmentation.robustness(lambda x: x > 0.5, [torch.rand(1, 16, 16)])
        >>> plot.save(plot.robustness({"threshold": rows}), "curve.png")
    """
    ax = ax or Figure(figsize=(6.4, 4.4), layout="constrained").subplots()
    for name, rows in results.items():
        points = sorted((r.strength, r.score) for r in rows if r.kind in ("good", "exposure"))
        ax.plot(*zip(*points, strict=True), marker="o", label=name)
        ax.set(ylabel=f"{rows[0].measure} against the {rows[0].against}")
    ax.set(xlabel="exposure in stops", ylim=(0, 1.02))
    ax.grid(alpha=0.3)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    figure: Any = ax.figure
    return figure


def branches(
    table: Mapping[str, Tensor],
    numbers: Tensor,
    image: Tensor | None = None,
    spacing: float | Sequence[float] = 1.0,
    ax: Axes | None = None,
) -> Figure:
    """Draw one image's branches in colours, with their nodes, and the numbers of the longest.

    Forks are white and tips yellow. A volume is seen along its first axis.

    Args:
        table: what ``labels.branches`` gave for one picture or volume.
        numbers: the map that it gave with ``return_map=True``, ``(H, W)`` or ``(D, H, W)``.
        image: the mask or the picture to draw on, of that size, with perhaps channels first.
        spacing: the one that it was given.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if the map is of a batch, or the image of another size.

    Examples:
        >>> mask = torch.eye(30).bool() | torch.eye(30).bool().flip(0)
        >>> plot.save(plot.branches(*labels.branches(mask, return_map=True), mask), "branches.png")
    """
    dims = table["start"].shape[1]
    size = numbers.shape[-dims:]
    if numbers.numel() != size.numel() or (image is not None and image.shape[-dims:] != size):
        raise ValueError(f"the map and the image must be one picture or volume of {tuple(size)}")
    steps = np.broadcast_to(spacing, dims)[-2:]
    ax = ax or Figure(figsize=(8, 8), layout="constrained").subplots()
    backdrop = numbers * 0 if image is None else image
    backdrop = backdrop.float().reshape(-1, size[:-2].numel(), *size[-2:]).mean(0).amax(0)
    ax.imshow(backdrop.numpy(force=True), "gray", aspect=steps[0] / steps[1], alpha=0.6)
    ax.set(facecolor="black", xticks=[], yticks=[])
    drawn = numbers.reshape(size).numpy(force=True)
    *_, y, x = drawn.nonzero()
    owners = drawn[drawn > 0]
    ax.scatter(x, y, 2, colormaps["Set2"](owners % 7), linewidths=0)
    nodes = (
        np.stack([table[end].numpy(force=True) for end in ("start", "end")], 1)[..., -2:] / steps
    )
    degrees = table["degrees"].numpy(force=True)
    for colour, chosen in (("yellow", degrees == 1), ("white", degrees > 2)):
        ax.scatter(
            nodes[chosen, 1], nodes[chosen, 0], 10, colour, edgecolors="black", linewidths=0.4
        )
    for number in table["branch"][
        table["length"].argsort(descending=True)[:_MOST_NUMBERS]
    ].tolist():
        for middle in np.array_split(np.flatnonzero(owners == number), 2)[1][:1]:
            ax.text(x[middle], y[middle], str(number), color="white", fontsize=7)
    figure: Any = ax.figure
    return figure


def save(figure: Figure, path: PathLike, dpi: float = 100) -> None:
    """Write a figure in the suffix's format, whole or not at all, making its folder if need be.

    Args:
        figure: a Matplotlib figure.
        path: the file, whose suffix names the format.
        dpi: dots per inch.

    Raises:
        FileError: if the file cannot be written.

    Examples:
        >>> plot.save(plot.probe(probes.disc(3)), "figures/disc.svg")
    """
    write_file(path, encode_figure(figure, Path(path).suffix[1:] or "png", dpi))
