"""An augmentation of masks, for a net that is given a coarse one and must mend it."""

from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from ... import functional as F
from ... import labels
from ..._checks import check_fractions
from ..._operands import Spacing, as_label_map, spacings_of, void_in
from ._base import Range, between, bounds_of


class RandomMaskFaults(v2.Transform):
    """Grow, shrink and drop connected components of masks at random, as nnU-Net's cascade does.

    It changes each ``tv_tensors.Mask`` that it is given, or one bare integer tensor, so give it
    only the mask that the net takes as input, and not the label. Each connected component draws its
    own fault, and no class overwrites another.

    Args:
        grow: the probability that a connected component grows into the background.
        shrink: that it is eroded instead.
        drop: that it is removed, if it is small.
        distance: by how much connected components grow or shrink, or a range to draw from at each
            call.
        largest_dropped: the share of its picture that a small connected component covers at most.
        spacing: as in ``labels``, and so are ``dims`` and ``ignore_index``.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> coarse = torch.zeros(9, 9, dtype=torch.int64)
        >>> coarse[4, 4] = 2
        >>> data.transforms.RandomMaskFaults(1, 0, 0, distance=1)(coarse)[4]
        tensor([0, 0, 0, 2, 2, 2, 0, 0, 0])
    """

    _transformed_types = (tv_tensors.Mask,)

    def __init__(
        self,
        grow: float = 0.2,
        shrink: float = 0.2,
        drop: float = 0.2,
        distance: Range = (1, 8),
        largest_dropped: float = 0.15,
        spacing: Spacing = None,
        *,
        dims: int | None = None,
        ignore_index: int | None = None,
    ) -> None:
        super().__init__()
        check_fractions(grow=grow, shrink=shrink, drop=drop, largest_dropped=largest_dropped)
        check_fractions(**{"the sum of grow and shrink": grow + shrink})
        self.grow = grow
        self.shrink = shrink
        self.drop = drop
        self.distance = bounds_of(distance, "distance", 0, 10_000)
        self.largest_dropped = largest_dropped
        self.spacing = spacing
        self.dims = dims
        self.ignore_index = ignore_index

    def forward(self, *inputs: Any) -> Any:
        if len(inputs) == 1 and type(inputs[0]) is Tensor:
            return self._with_faults(inputs[0])
        return super().forward(*inputs)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return tv_tensors.wrap(self._with_faults(inpt), like=inpt)

    def _with_faults(self, mask: Tensor) -> Tensor:
        y = as_label_map(mask, "mask")
        dims = len(spacings_of(y, self.spacing, self.dims, are_classes=True)[0])
        void = void_in(y, self.ignore_index)
        components = F.label(y, dims=dims, ignore_index=void).flatten(-dims)
        areas = components.new_zeros(*components.shape[:-1], int(components.max()) + 1)
        areas.scatter_add_(-1, components, torch.ones_like(components))

        def pixels_of(are_chosen: Tensor) -> Tensor:
            return (are_chosen.gather(-1, components) & (components > 0)).view(y.shape)

        faults, drops = torch.rand(2, *areas.shape).to(y.device)
        is_small = areas <= self.largest_dropped * components.shape[-1]
        y = y * ~pixels_of((drops < self.drop) & is_small)
        options: dict[str, Any] = {"spacing": self.spacing, "dims": dims, "ignore_index": void}
        grown = labels.expand(y * pixels_of(faults < self.grow), between(*self.distance), **options)
        rims = labels.boundary(y, between(*self.distance), **options)
        shrunk = y * ~(rims & pixels_of(faults >= 1 - self.shrink))
        return torch.where(y == 0, grown, shrunk).to(mask.dtype)
