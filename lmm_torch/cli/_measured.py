"""All that the commands measure in one mask."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .. import labels
from .._io.decode import decode_file
from .._io.pixel_size import PixelSize
from ..labels._objects import rows_of
from ..labels._regions import INTENSITIES

Table = dict[str, Tensor]


class Measured(NamedTuple):
    """The lists and the first two tables have a row for each object."""

    objects: Table
    intensities: Table
    classes: list[int]
    # What the tables and the overlay call each.
    ids: list[int]
    # Each pixel's row, from 1.
    rows: Tensor
    # Its ``label`` is such a row. It is empty, and there are no lines, unless they were asked for.
    branches: Table
    lines: Tensor | None
    axes: str
    spacing: tuple[float, ...]
    unit: str


def own_values(picture: Path) -> Tensor:
    """``(C, H, W)`` as the file holds them, which ``read_image`` would scale."""
    decoded = decode_file(picture)
    values = decoded.bands if decoded.measured is None else decoded.measured
    return torch.from_numpy(values.transpose(2, 0, 1).copy())


def _intensities(rows: Tensor, values: Tensor) -> Table:
    """Of the bands' mean; and of several bands, each one's own mean."""
    grey = values[0] if len(values) == 1 else values.float().mean(0)
    table = labels.regions(rows[None], image=grey[None, None], columns=INTENSITIES, dims=rows.dim())
    found = {name: table[name][:, 0] for name in INTENSITIES}
    if len(values) > 1:
        table = labels.regions(rows, image=values, columns=INTENSITIES[:1], dims=rows.dim())
        found |= {f"intensity_mean_{n}": band for n, band in enumerate(table[INTENSITIES[0]].T)}
    return found


def measured(
    mask: Tensor,
    region: Tensor | None,
    values: Tensor | None,
    axes: str,
    size: PixelSize,
    prune: float | None,
    instances: bool = False,
) -> Measured:
    """``values`` are the picture's, channels first. A ``prune`` of None asks for no branches."""
    spacing = size.along(axes)
    objects = labels.measure(mask, spacing, region, instances=instances, dims=len(axes))
    rows = torch.from_numpy(rows_of(mask.numpy(), instances))
    classes = objects["label"].tolist()
    ids = list(range(1, len(classes) + 1))
    if instances:
        classes, ids = [1] * len(ids), classes
    branches, lines = {}, None
    if prune is not None:
        branches, lines = labels.branches(rows, spacing, prune, dims=len(axes), return_map=True)
    intensities = {} if values is None else _intensities(rows, values)
    return Measured(
        objects, intensities, classes, ids, rows, branches, lines, axes, spacing, size.unit
    )
