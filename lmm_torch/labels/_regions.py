"""Measure each value of a label map."""

import torch
from torch import Tensor

from .._kernels.connected import components
from .._operands import Spacing
from .._public import public
from ._maps import LabelMap, groups_of


@public(reads_values=True, gives_a_map=False)
def regions(
    y: Tensor, spacing: Spacing = None, *, dims: int | None = None, ignore_index: int | None = None
) -> dict[str, Tensor]:
    """Measure each value but 0 in each image, as a table sorted by image and then by value.

    For a row for each connected component, give it what ``functional.label`` returns. The columns
    equal those of ``skimage.measure.regionprops_table``.

    Args:
        y: a label map ``(..., *size)``.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that gets no row.

    Returns:
        A dict of columns. ``"sample"`` counts the images over all leading axes, and ``"label"`` and
        ``"area"`` have one number a row. ``"centroid"`` is ``(rows, dims)``, from the centre of the
        first pixel. ``"bbox"`` is ``(rows, 2 dims)``, in pixels: the first on each axis, and then
        the one after the last.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> table = labels.regions(torch.tensor([[5, 5, 0], [0, 0, 9]]))
        >>> table["label"].tolist(), table["area"].tolist(), table["centroid"].tolist()
        ([5, 9], [2.0, 1.0], [[0.0, 0.5], [1.0, 2.0]])
    """
    given = LabelMap.of(y, spacing, dims, ignore_index)
    runs = components.runs_of(given.volumes)
    groups, samples, values = groups_of(runs)
    table = components.tally(runs, groups, len(samples))
    is_listed = table[:, 0] > 0
    if given.void is not None:
        is_listed &= values != given.void
    rows = is_listed.nonzero().view(-1)
    table, samples, values = (each.index_select(0, rows) for each in (table, samples, values))
    steps = given.steps_of(samples)
    first = 3 - given.dims
    return {
        "sample": samples,
        "label": values.long(),
        "area": table[:, 0] * steps.prod(1),
        "centroid": table[:, 1 + first : 4] * steps / (2 * table[:, :1]),
        "bbox": torch.cat([table[:, 4 + first : 7], table[:, 7 + first :]], 1),
    }
