"""How an operator reads a label map."""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels import distances
from .._kernels.connected import components
from .._kernels.connected.launch import Array
from .._kernels.memory import widest_floats
from .._operands import Spacing, Steps, as_label_map, by_spacing, spacings_of, void_in
from .._public import check_eager
from ..functional._neighbourhood import as_volumes, connectivity

# Up to so many pairs of a sample and a value, a table of them all is quicker than sorting.
_DENSE_TABLE = 1 << 16


class LabelMap(NamedTuple):
    """A checked label map, in which bools are bytes."""

    y: Tensor
    spacings: list[Steps]
    void: int | None

    @classmethod
    def of(
        cls, y: Tensor, spacing: Spacing, dims: int | None, ignore_index: int | None
    ) -> "LabelMap":
        y = as_label_map(y)
        check_eager(y)
        spacings = spacings_of(y, spacing, dims, are_classes=True)
        return cls(y.byte() if y.dtype == torch.bool else y, spacings, void_in(y, ignore_index))

    @property
    def dims(self) -> int:
        return len(self.spacings[0])

    @property
    def without_ignored(self) -> Tensor:
        return self.y if self.void is None else self.y * (self.y != self.void)

    @property
    def volumes(self) -> Tensor:
        size = self.y.shape[-self.dims :]
        return self.y.reshape(self.y.shape[: -self.dims].numel(), *(1,) * (3 - self.dims), *size)

    def on_the_host(self) -> Iterator[tuple[Array, Array]]:
        """Each image, in which what is ignored is background, and its steps."""
        size = self.y.shape[-self.dims :]
        images = self.without_ignored.numpy(force=True).reshape(len(self.volumes), *size)
        for n, image in enumerate(images):
            yield image, np.array(self.spacings[n * len(self.spacings) // len(images)])

    def refuse_signals(self) -> None:
        if self.dims == 1:
            raise ValueError("this needs 2 or 3 spatial axes, got 1")

    def steps_of(self, samples: Tensor) -> Tensor:
        """A row for all images, or for each. They are counted over all the leading axes."""
        dtype = widest_floats(samples.device)
        steps = torch.tensor(self.spacings, dtype=dtype, device=samples.device)
        if len(steps) == 1:
            return steps
        return steps[samples // max(len(self.volumes) // len(steps), 1)]

    def within(self, function: Any, distance: float | None, empty: torch.dtype) -> Tensor:
        spacings = self.spacings
        if distance is None:
            distance = 1
            spacings = [(1.0,) * self.dims]
        check_size(distance, "distance")
        if not self.y.numel():
            return self.y.to(empty, copy=True)
        limit = float(min(distance, distances.FURTHEST))
        return by_spacing(lambda y, steps: function(y, limit, steps, self.void), spacings, self.y)

    def components_by(self, footprint: Tensor | None) -> components.Components:
        return components.components(
            *as_volumes(self.y, connectivity(self.y, footprint, self.dims, "y"))
        )

    def only(self, runs: components.Runs, are_kept: Tensor) -> Tensor:
        values: Any = runs.values
        if self.void is not None:
            are_kept = are_kept | (values == self.void)
        return components.paint(runs, values * are_kept, self.y.dtype).view(self.y.shape)


def check_size(size: float, name: str) -> None:
    if not isinstance(size, numbers.Real) or not size >= 0:
        raise ValueError(f"{name} must be a number of at least 0, got {size!r}")


def groups_of(runs: components.Runs) -> tuple[Tensor, Tensor, Tensor]:
    """Each run's group of one sample and value; and each group's two. A group may be empty."""
    values: Any = runs.values
    images = runs.shape[0]
    low, high = map(int, values.aminmax()) if len(values) else (0, 0)
    if (high - low + 1) * images <= max(_DENSE_TABLE, len(values)):
        distinct = low + torch.arange(high - low + 1, device=values.device)
        groups = values.long() - low
    else:
        distinct, groups = values.unique(return_inverse=True)
    if images > 1:
        groups.add_(runs.samples, alpha=len(distinct))
    if len(distinct) * images <= max(_DENSE_TABLE, len(values)):
        keys = torch.arange(len(distinct) * images, device=values.device)
    else:
        keys, groups = groups.unique(return_inverse=True)
    span = max(len(distinct), 1)
    return groups, keys // span, distinct.index_select(0, keys % span)
