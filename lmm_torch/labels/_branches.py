"""The branches of a mask's centre lines."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.connected.launch import Array
from .._operands import Spacing
from .._public import public
from ._graph import Branches, CentreLines
from ._maps import LabelMap, check_size
from ._objects import Objects, with_margin, without_margin, without_pinholes
from ._tables import Columns, joined, of_batch

# A lone line that is shorter than this share of its width is the middle of a blob.
_BLOB = 0.5


def _no_rows(dims: int) -> Columns:
    table: Columns = {name: np.zeros(0, np.int64) for name in ("label", "component", "branch")}
    table |= {name: np.zeros((0, 2), np.int64) for name in ("nodes", "degrees")}
    table |= {name: np.zeros(0) for name in ("length", "width", "min_width", "tortuosity")}
    return table | {name: np.zeros((0, dims)) for name in ("start", "end")}


def _columns(found: Branches, objects: Objects, layer: Array, steps: Array) -> Columns:
    unit = steps.min()
    owners = objects.at(found.pixels[found.starts[:-1]], layer)
    chords = np.linalg.norm(found.ends[:, 0] - found.ends[:, 1], axis=1)
    is_closed = found.nodes[:, 0] == found.nodes[:, 1]
    start, end = (found.ends * unit - steps).swapaxes(0, 1)
    return {
        "label": objects.classes[owners],
        "component": owners,
        # For now, each pixel's branch is found by this.
        "branch": np.arange(len(owners)),
        "nodes": found.nodes,
        "degrees": found.degrees,
        "length": found.lengths * unit,
        "width": found.widths * unit,
        "min_width": found.least_widths * unit,
        "tortuosity": np.where(is_closed, np.inf, (found.lengths / chords.clip(1e-9)).clip(1)),
        "start": start,
        "end": end,
    }


def _of_image(image: Array, steps: Array, prune: float, numbers: Array | None) -> Columns:
    """It draws the centre lines into ``numbers``."""
    objects = Objects(with_margin(image))
    tables = [_no_rows(image.ndim)]
    lines: list[Branches] = []
    for layer in objects.layers(np.ones(objects.count + 1, bool)):
        mask = objects.image if objects.image.dtype == bool else objects.painted(layer, torch.bool)
        # The wall round a cavity becomes one node anyway, and the search is slow.
        solid = without_pinholes(mask) if image.ndim == 2 else mask
        found = CentreLines(solid, steps / steps.min()).branches(prune / steps.min())
        if found is None:
            continue
        table = _columns(found, objects, layer, steps)
        table["branch"] += sum(len(each.nodes) for each in lines)
        tables.append(table)
        lines.append(found)
    table = joined(tables)
    is_blob = (table["degrees"] == 1).all(1) & (table["length"] < _BLOB * table["width"])
    order = np.argsort(table["component"], kind="stable")
    table = {name: column[order[~is_blob[order]]] for name, column in table.items()}
    number_of = np.zeros(len(is_blob), np.int64)
    number_of[table["branch"]] = np.arange(1, len(table["branch"]) + 1)
    table["branch"] = number_of[table["branch"]]
    # Layers number their nodes apart, and a component lies in one layer.
    keys = table["component"][:, None] * (table["nodes"].max(initial=0) + 1) + table["nodes"]
    table["nodes"] = np.unique(keys, return_inverse=True)[1].reshape(-1, 2) + 1
    if numbers is not None and lines:
        drawn = np.zeros(objects.image.shape, numbers.dtype)
        counts = np.concatenate([np.diff(each.starts) for each in lines])
        drawn.flat[np.concatenate([each.pixels for each in lines])] = np.repeat(number_of, counts)
        numbers[...] = without_margin(drawn)
    return table


@public(reads_values=True, gives_a_map=False)
def branches(
    mask: Tensor,
    spacing: Spacing = None,
    prune: float = 0,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
    return_map: bool = False,
) -> Any:
    """The graph of a mask's centre lines, as a table with a row for each branch.

    A branch runs from a tip or a fork to the next. A crossing is one node of degree 4, however
    thick it is, and a ring is one branch with a node of degree 2. Corners and bumps make no branch,
    and nor does a blob. A pinhole, which is far smaller than its object is thick, makes no loop.
    Lengths are those of the smooth curve. It runs on the CPU.

    | column | for each row |
    |---|---|
    | ``"sample"``, ``"label"`` | its image, counted over all leading axes, and its value |
    | ``"component"`` | its connected component, from 1 in each image, as the rows of ``measure`` |
    | ``"branch"`` | its number, from 1 in each image |
    | ``"nodes"``, ``"degrees"`` | its two nodes, from 1, and how many branches meet at each |
    | ``"length"`` | between those. A tip's node is the centre of the last disc that fits |
    | ``"width"``, ``"min_width"`` | the mean and the least diameter, clear of its nodes |
    | ``"tortuosity"`` | the length over the straight way; ``inf`` for a loop |
    | ``"start"``, ``"end"`` | where its nodes are, from the centre of the first pixel |

    Args:
        mask: bool or a label map, ``(..., *size)``, with 2 or 3 spatial axes.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        prune: spurs, which have one tip, go if they are shorter than this, and what remains is
            joined. The shortest go first, so a line that ends in two keeps the longer.
        ignore_index: a value that counts as background.
        return_map: also return an int64 map with each branch's number on its centre line.

    Returns:
        A dict of columns, in the spacing's unit; or that and the map. See also ``flat_columns`` and
        ``plot.branches``.

    Raises:
        TypeError: if the mask holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or ``prune`` is negative.

    Examples:
        >>> cross = torch.zeros(41, 41, dtype=torch.bool)
        >>> cross[18:23] = cross[:, 18:23] = True
        >>> table = labels.branches(cross)
        >>> table["length"].round().tolist(), table["width"].round().tolist()
        ([18.0, 18.0, 18.0, 18.0], [5.0, 5.0, 5.0, 5.0])
    """
    check_size(prune, "prune")
    given = LabelMap.of(mask, spacing, dims, ignore_index)
    given.refuse_signals()
    maps = (
        np.zeros((len(given.volumes), *mask.shape[-given.dims :]), np.int64) if return_map else None
    )
    tables = [
        _of_image(image, steps, prune, None if maps is None else maps[n])
        for n, (image, steps) in enumerate(given.on_the_host())
    ]
    table = of_batch(tables, _no_rows(given.dims), mask.device)
    return (
        table if maps is None else (table, torch.from_numpy(maps).view(mask.shape).to(mask.device))
    )
