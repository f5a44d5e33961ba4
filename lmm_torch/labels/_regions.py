"""Measure each value of a label map."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_tensor
from .._kernels.connected import components, properties, topology
from .._kernels.connected.launch import Array, kernel
from .._kernels.surface_elements import element_sizes
from .._operands import Spacing
from .._public import public
from ._maps import LabelMap, groups_of

_PLACE = ("area", "centroid", "bbox")
INTENSITIES = ("intensity_mean", "intensity_min", "intensity_max", "intensity_std")
_SHAPE = ("perimeter", "axis_lengths", "orientation", "euler_number")


def _channels_of(image: Tensor, given: LabelMap) -> tuple[int, ...]:
    """Their number, or nothing for an image that has no such axis."""
    check_tensor(image, "image")
    leading, size = given.y.shape[: -given.dims], given.y.shape[-given.dims :]
    batches = [leading, leading[:-1]] if leading[-1:] == (1,) else [leading]
    if image.shape[-given.dims :] == size and image.dim() > given.dims:
        *batch, channels = image.shape[: -given.dims]
        if tuple(batch) in batches and channels:
            return (channels,)
    if image.shape != given.y.shape:
        raise ValueError(
            f"image must be of the size of y, {tuple(given.y.shape)}, with any channels just "
            f"before the spatial axes; got {tuple(image.shape)}"
        )
    return ()


def principal_axes(covariances: Array) -> tuple[Array, Array]:
    """The axes' lengths of an ellipsoid with these moments, longest first; and its orientation."""
    dims = covariances.shape[1]
    variances, directions = np.linalg.eigh(covariances)
    lengths = np.sqrt(4 * (dims + 2) * variances[:, ::-1].clip(0))
    if dims == 2:
        (down, mixed), (_, right) = covariances.transpose(1, 2, 0)
        # As in scikit-image, a diagonal stands for an object that has no longest axis.
        diagonal = np.where(mixed > 0, math.pi / 4, -math.pi / 4)
        return lengths, np.where(down == right, diagonal, np.arctan2(2 * mixed, down - right) / 2)
    longest = directions[:, :, -1]
    leading = np.take_along_axis(longest, np.abs(longest).argmax(1, keepdims=True), 1)
    return lengths, longest * np.sign(leading)


class _OnTheHost:
    """The columns that need more than a tally. Each has a value for each group of runs."""

    def __init__(
        self, given: LabelMap, runs: components.Runs, groups: Tensor, samples: Tensor
    ) -> None:
        self.given = given
        self.runs = runs._replace(bounds=runs.bounds.cpu(), firsts=runs.firsts.cpu())
        self.bounds = self.runs.bounds.numpy()
        self.groups = groups.numpy(force=True)
        self.count = len(samples)
        self.steps = given.steps_of(samples).cpu().double().numpy()

    def columns(self, names: list[str], image: Tensor | None) -> dict[str, Array]:
        found = {}
        if image is not None:
            channels = _channels_of(image, self.given)
            found = self.intensities(image, channels) if set(names) & set(INTENSITIES) else {}
        for name in filter(_SHAPE.__contains__, names):
            self.given.refuse_signals()
            found[name] = getattr(self, name)()
        return found

    def intensities(self, image: Tensor, channels: tuple[int, ...]) -> dict[str, Array]:
        pixels = image.float() if image.is_floating_point() and image.itemsize < 4 else image
        shape = (self.runs.shape[0], math.prod(channels), self.runs.shape[1:].numel())
        images = np.ascontiguousarray(pixels.numpy(force=True)).reshape(shape)
        found = kernel(properties.intensities)(self.bounds, self.groups, self.count, images)
        return dict(zip(INTENSITIES, found.reshape(4, self.count, *channels), strict=True))

    @functools.cached_property
    def _axes(self) -> tuple[Array, Array]:
        found = kernel(properties.covariances)(
            self.bounds, self.groups, self.count, *self.runs.shape[1:]
        )
        spatial = found[:, -self.given.dims :, -self.given.dims :]
        return principal_axes(spatial * self.steps[:, None] * self.steps[:, :, None])

    def axis_lengths(self) -> Array:
        return self._axes[0]

    def orientation(self) -> Array:
        return self._axes[1]

    def euler_number(self) -> Array:
        volumes = np.ascontiguousarray(self.given.volumes.numpy(force=True))
        shares = kernel(topology.euler_shares)(volumes, self.bounds, self.runs.firsts.numpy(), True)
        return np.bincount(self.groups, shares, self.count).astype(np.int64)

    def perimeter(self) -> Array:
        # Numbered anew in each image, so that no image pays for the others' objects.
        found = np.zeros(self.count)
        firsts = self.runs.firsts.numpy()[:: max(self.runs.shape[1:3].numel(), 1)]
        own = np.zeros(len(self.groups), np.int32)
        listed = []
        for first, stop in itertools.pairwise(firsts):
            groups, places = np.unique(self.groups[first:stop], return_inverse=True)
            own[first:stop] = places + 1
            listed.append(groups)
        owners = components.paint(self.runs, torch.from_numpy(own), torch.int32).numpy()
        for image, groups in zip(owners, listed, strict=False):
            if not len(groups):
                continue
            steps = self.steps[groups[-1] % len(self.steps)]
            if self.given.dims == 2:
                sizes = kernel(properties.perimeters)(np.pad(image[0], 1), len(groups) + 1, steps)
            else:
                elements = element_sizes(tuple(steps), is_symmetric=False)
                sizes = kernel(properties.surface_areas)(
                    np.pad(image, 1), len(groups) + 1, elements
                )
            found[groups] = sizes[1:]
        return found


def _asked(columns: Sequence[str] | None, has_image: bool) -> list[str]:
    if columns is None:
        return [*_PLACE, *INTENSITIES, *_SHAPE] if has_image else [*_PLACE]
    names = [columns] if isinstance(columns, str) else list(columns)
    for name in names:
        check_choice(name, "each of columns", ("sample", "label", *_PLACE, *INTENSITIES, *_SHAPE))
        if name in INTENSITIES and not has_image:
            raise ValueError(f"{name} needs an image")
    return names


@public(reads_values=True, gives_a_map=False)
def regions(
    y: Tensor,
    spacing: Spacing = None,
    *,
    image: Tensor | None = None,
    columns: Sequence[str] | None = None,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> dict[str, Tensor]:
    """Measure each value but 0 in each image, as a table sorted by image and then by value.

    For a row for each connected component, give it what ``functional.label`` returns. The columns
    equal those of ``skimage.measure.regionprops_table``. All but the first three run on the CPU.

    | column | for each row |
    |---|---|
    | ``"area"`` | the area or the volume |
    | ``"centroid"`` | ``dims`` numbers, from the centre of the first pixel |
    | ``"bbox"`` | in pixels: the first on each axis, and then the one after the last |
    | ``"intensity_mean"``, ``_min``, ``_max``, ``_std`` | a number for each channel of ``image`` |
    | ``"perimeter"`` | in a volume, the area of the surface that marching cubes draws |
    | ``"axis_lengths"`` | those of the ellipse or ellipsoid with the same moments, longest first |
    | ``"orientation"`` | radians from the first axis to the longest; in a volume, a unit vector |
    | ``"euler_number"`` | components, minus holes or tunnels, plus cavities; corners connect |

    Args:
        y: a label map ``(..., *size)``.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        image: ``(..., C, *size)``, where ``y`` has one channel or none; or of the shape of ``y``.
        columns: the names of those to compute. By default they are the first three, and with an
            ``image`` all.
        ignore_index: a value that gets no row.

    Returns:
        A dict of columns, which starts with ``"sample"``, counted over all leading axes, and
        ``"label"``. See also ``flat_columns``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, the image has another size, or a column is
            unknown.

    Examples:
        >>> y = torch.tensor([[5, 5, 0], [0, 0, 9]])
        >>> table = labels.regions(y)
        >>> table["label"].tolist(), table["area"].tolist(), table["centroid"].tolist()
        ([5, 9], [2.0, 1.0], [[0.0, 0.5], [1.0, 2.0]])
        >>> labels.regions(y, image=torch.eye(2, 3))["intensity_mean"].tolist()
        [0.5, 0.0]
    """
    given = LabelMap.of(y, spacing, dims, ignore_index)
    names = _asked(columns, image is not None)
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
    found = {
        "sample": samples,
        "label": values.long(),
        "area": table[:, 0] * steps.prod(1),
        "centroid": table[:, 1 + first : 4] * steps / (2 * table[:, :1]),
        "bbox": torch.cat([table[:, 4 + first : 7], table[:, 7 + first :]], 1),
    }
    if image is not None or not found.keys() >= set(names):
        # Rows from 1, and 0 for what is ignored.
        row_of = is_listed.cumsum(0) * is_listed
        host = _OnTheHost(given, runs, row_of[groups], torch.nn.functional.pad(samples, (1, 0)))
        for name, column in host.columns(names, image).items():
            dtype = steps.dtype if column.dtype.kind == "f" else torch.int64
            found[name] = torch.from_numpy(column[1:]).to(dtype).to(y.device)
    return {name: found[name] for name in ("sample", "label", *names)}
