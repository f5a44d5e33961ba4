"""Take the shadows off a flat subject."""

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d

from .._checks import integer
from .._images import intensities
from ..nn import PictureStatistic
from ._correction import Correction
from ._ground import PREFERENCE, light_bounds
from ._shadows import CELL, opened_light, reach_of

_WIDEST_RADIUS = 256
# A shade of this density is half removed. Fainter ones are the subject's own.
_FAINT = 0.07
_DIM = 0.5


class Deshadow(Correction):
    """Returns a flat subject, such as pavement, a page or a part, as it would look in even light.

    It finds the light by ``opened_light``, and brings every place to that of the best-lit ones by
    ``(-)``. So it needs no calibration, a hard edge leaves no halo, and it commutes with
    ``f (+) c``. A wide dark region counts as a shadow if it is soft or comes in over the border,
    and as a figure if a sharp edge outlines it all round. So it is not for scenes.

    Shapes: ``(N, C, H, W)`` or ``(C, H, W)``, uint8, uint16 or float in ``[0, 1]``, to floats in
    ``[0, 1]`` of that shape.

    Args:
        radius: details up to twice as wide are always kept, and so are shadows that thin.

    Examples:
        >>> page = torch.full((1, 64, 64), 0.8)
        >>> page[..., 32:] = 0.2
        >>> light.Deshadow()(page).min().round(decimals=2)
        tensor(0.8000)
    """

    multiple = CELL

    def __init__(self, radius: int = 10) -> None:
        super().__init__()
        self.radius = integer(radius, "radius", 1)
        if radius > _WIDEST_RADIUS:
            raise ValueError(f"radius must be at most {_WIDEST_RADIUS} pixels, got {radius}")
        self.reach = reach_of(self.radius)
        self.mean = AdaptiveAvgPool2d(1)
        self.bounds = PictureStatistic(light_bounds, is_map=True)

    def estimate(self, density: Tensor) -> Tensor:
        """The density of the light at each pixel. A subclass may find it in another way."""
        return opened_light(density, self.radius, self.bounds, self.mean)

    def _shade(self, light: Tensor) -> Tensor:
        """The density by which each place is less lit than the best ones."""
        lit = self.estimate(-light.log())
        weight = (-PREFERENCE * lit.mean(1, keepdim=True)).exp()
        best = self.mean(weight * lit) / self.mean(weight)
        shade = lit - best
        depth = shade.mean(1, keepdim=True).square()
        return shade * (depth / (depth + _FAINT**2))

    def _correct(self, light: Tensor) -> Tensor:
        gain = self._shade(light).exp()
        return light * gain

    def forward(self, image: Tensor) -> Tensor:
        if getattr(image, "dtype", None) != torch.uint16:
            return super().forward(image)
        # Black is taken as one level of 8 bits, which would drown a dim picture of 16.
        image = intensities(image)
        gain = (_DIM / image.amax((-3, -2, -1), keepdim=True)).clamp(1, 256)
        corrected = super().forward(image * gain)
        return corrected / gain.to(corrected.dtype)

    def extra_repr(self) -> str:
        return f"radius={self.radius}"
