"""Bring any camera's photograph to a vessel net's scale, and its result back as a mask."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from .. import functional as F
from .. import probes
from .._checks import check_diameter
from .._operands import round_half_away
from ..data import SegmentationDataset
from ..models import Framing, Trained, shipped
from ..segmentation import Segmenter
from ._field_of_view import estimate_fov, fit_circle
from ._polarity import may_be_retina, with_dark_vessels

Mask = NDArray[np.bool_]


def lowest_fraction(values: Tensor, fov: Tensor, area: float, component_side: float) -> Mask:
    """The field of view's lowest ``area``, less components under ``component_side**2`` pixels."""
    heights: Any = values.detach().cpu().numpy()
    region = fov.cpu().numpy()
    inside = heights[region]
    count = min(round_half_away(area * len(inside)), len(inside) - 1)
    # Points tied at the threshold are all left out, so an even picture has no vessels.
    valleys = region & (heights < np.partition(inside, count)[count])
    components, _ = ndimage.label(valleys, np.ones((3, 3)))
    large = np.bincount(components.ravel()) >= round_half_away(component_side**2)
    return valleys & large[components]


def fill_thin_holes(mask: Mask, fov: Tensor) -> Tensor:
    """Fill each 4-connected hole that one 3x3 dilation would close entirely."""
    holes, count = ndimage.label(~mask)
    covered = F.dilation(torch.from_numpy(mask), probes.box(3)).numpy()
    stays_open = np.zeros(count + 1, bool)
    for outside in (holes[~covered], holes[[0, -1]], holes[:, [0, -1]]):
        stays_open[outside] = True
    return torch.from_numpy(mask | ~stays_open[holes]).to(fov.device) & fov


# Resampling blurs, and a net is trained on a far wider range of scales than this.
_NEGLIGIBLE_ZOOM = 0.05
# As for the fixed probe, whose smallest component is half a width across.
_PIECES_PER_DIAMETER = 100
_PICTURES_LOOKED_AT = 5


def _shows_eyes(dataset: SegmentationDataset) -> bool:
    if dataset.framing != Framing():
        return True
    votes = []
    for index in range(0, len(dataset), math.ceil(len(dataset) / _PICTURES_LOOKED_AT)):
        with contextlib.suppress(ValueError):
            votes.append(may_be_retina(*dataset.read_picture(index, False)))
    return 2 * sum(votes) > len(votes)


@dataclasses.dataclass(frozen=True)
class FundusFraming(Framing):
    """Finds a fundus camera's field of view, and scales it to one diameter.

    Attributes:
        diameter: of the field of view for the net, in pixels. With None, pictures are taken whole.
        area: if set, the mask is this fraction of the field of view, cleaned as in
            ``ProbeSegmenter``, and the model's threshold is not used.
        fov_diameter: for crops and wide-field pictures: how many of their pixels a usual field of
            view would span. By default it is the diameter of their own.
        quick: a segmenter averages over a picture and its half turn alone, and computes in
            bfloat16 on a CPU that has instructions for it.
        dark_vessels: the net knows only those, so a grey picture with bright ones is inverted.

    Raises:
        ValueError: if an argument is out of range, or the picture is all black.
    """

    name: ClassVar[str] = "fundus"
    diameter: float | None = 540.0
    area: float | None = None
    fov_diameter: float | None = None
    quick: bool = False
    dark_vessels: bool = dataclasses.field(default=False, compare=False)

    def __post_init__(self) -> None:
        if self.diameter is not None and not 0 < self.diameter < 1e5:
            raise ValueError(f"diameter must be positive, auto or null, got {self.diameter}")
        if not 0 <= (self.area or 0) < 1:
            raise ValueError(f"area must be null or between 0 and 1, got {self.area}")
        check_diameter(self.fov_diameter)
        if self.fov_diameter is not None and self.diameter is None:
            raise ValueError("a diameter is for fundus nets; this net takes pictures at their size")

    def region_of(self, image: Tensor, given: Tensor | None = None) -> Tensor | None:
        if self.diameter is None:
            return given
        if not image.bool().any():
            raise ValueError("the image is all black")
        return estimate_fov(image) if given is None else given

    def toned(self, picture: Tensor, region: Tensor) -> Tensor:
        return with_dark_vessels(picture, region) if self.dark_vessels else picture

    def _span(self, region: Tensor) -> float:
        return self.fov_diameter or 2 * fit_circle(region).radius

    def zoom(self, region: Tensor) -> float:
        zoom = 1.0 if self.diameter is None else self.diameter / self._span(region)
        return 1.0 if abs(zoom - 1) < _NEGLIGIBLE_ZOOM else zoom

    def mask(self, score: Tensor, region: Tensor, threshold: float) -> Tensor:
        if self.area is None:
            return score > threshold
        component_side = self._span(region) / _PIECES_PER_DIAMETER
        return fill_thin_holes(lowest_fraction(-score, region, self.area, component_side), region)

    def suits(self, datasets: Iterable[Any]) -> bool:
        on_disk = [each for each in datasets if isinstance(each, SegmentationDataset)]
        return self.diameter is None or all(map(_shows_eyes, on_disk))

    def __str__(self) -> str:
        scaled = f"each field of view is scaled to {self.diameter or 0:g} pixels across"
        return scaled if self.diameter else super().__str__()


class NetSegmenter(Segmenter):
    """A ``segmentation.Segmenter`` whose net is by default ``models.shipped()``.

    It scales the field of view to the diameter that the net was trained on, and returns results at
    the input's size. With ``flips`` it averages over mirror images.

    Shapes: as for ``Segmenter``, whose region is here the field of view.

    Args:
        trained: a model for retinas; by default the shipped one.
        flips: average over mirror images.
        **options: those of ``segmentation.Segmenter``.

    Raises:
        ValueError: if an argument is out of range, or the picture is all black.

    Examples:
        >>> image = data.read_image("photo.png")
        >>> vessels.NetSegmenter(flips=False)(image).mask.shape
        torch.Size([200, 200])
    """

    def __init__(self, trained: Trained | None = None, flips: bool = True, **options: Any) -> None:
        super().__init__(trained or shipped(), flips, **options)
