"""Bring any camera's photograph to the scale that a vessel net is trained at."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, ClassVar

from torch import Tensor

from .._checks.arguments import check_diameter
from ..models import Framing
from ._area_rule import fill_thin_holes, lowest_fraction
from ._circle import fit_circle, is_round
from ._outline import estimate_fov
from ._polarity import with_dark_vessels

# Resampling blurs, and a net is trained on a far wider range of scales than this.
_NEGLIGIBLE_ZOOM = 0.05
# As for the fixed probe, whose smallest piece is half a width across.
_PIECES_PER_DIAMETER = 100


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

    def suits(self, image: Tensor, given: Tensor | None) -> bool:
        """Whether a picture has a round field of view."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the field of view")
            region = self.region_of(image, given)
        return region is not None and is_round(region)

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
        piece_side = self._span(region) / _PIECES_PER_DIAMETER
        return fill_thin_holes(lowest_fraction(-score, region, self.area, piece_side), region)

    def check(self, datasets: Iterable[Any]) -> None:
        if self.diameter and not all(getattr(each, "is_fundus", True) for each in datasets):
            warnings.warn(
                f"these pictures have no round field of view, yet diameter={self.diameter:g} "
                "rescales each; with --data.framing null they keep their size",
                stacklevel=1,
            )

    def __str__(self) -> str:
        scaled = f"each field of view is scaled to {self.diameter or 0:g} pixels across"
        return scaled if self.diameter else super().__str__()
