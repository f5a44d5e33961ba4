"""Changes of light that LIP-add a field ``c``: 128 halves the light, and -256 doubles it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import lip
from ._base import ImageTransform, Range, between, bounds_of, ramp

PAPER_STRENGTH = 230.0


class Circle(NamedTuple):
    """A circle in pixels: ``x`` counts columns and ``y`` rows.

    Attributes:
        x: the centre's column.
        y: its row.
        radius: in pixels.
    """

    x: float
    y: float
    radius: float


def radial_profile(size: tuple[int, int], circle: Circle, strength: float) -> Tensor:
    """``strength * (1 - exp(-4 r / R))`` for each pixel, as float64 ``(H, W)``."""
    y, x = (torch.arange(n, dtype=torch.float64, device="cpu") for n in size)
    distance = torch.hypot(x - circle.x, y[:, None] - circle.y)
    return strength * (1 - (-4 * distance / circle.radius).exp())


class _Lighting(ImageTransform):
    def __init__(self, strength: Range, rounding: bool, noise: Range) -> None:
        super().__init__()
        self.strength = bounds_of(strength, "strength", -1e9, 256)
        self.noise = bounds_of(noise, "noise", 0, math.inf)
        self.rounding = rounding

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {"strength": between(*self.strength), "noise": between(*self.noise)}

    def _field(self, height: int, width: int, params: dict[str, Any]) -> Tensor:
        raise NotImplementedError

    def _change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        f = lip.from_image(image)
        c = self._field(f.shape[-2], f.shape[-1], params).to(f.dtype).to(f.device)
        f = f + c - f * c / 256
        if params["noise"]:
            # Shot noise grows with the light, above a floor of read noise.
            variance = (255 - f).clamp(min=0) / 255 + 0.1
            f = f + params["noise"] * (variance / 1.1).sqrt() * torch.randn_like(f)
        # The paper floors grey levels. The margin keeps a whole level from slipping to the next.
        margin = 1024 * torch.finfo(f.dtype).eps
        return lip.to_image((f + margin).floor() if self.rounding else f, image.dtype)


class Exposure(_Lighting):
    """The same ``c`` everywhere, as from another exposure time. ``(..., C, H, W)`` is kept.

    Source: equation 6 of Noyel, arXiv:2309.02007.

    Args:
        strength: ``c``.
        rounding: floor the result to 8-bit grey levels, as the paper does. Integer images are
            otherwise rounded to their nearest level.
        noise: the deviation of sensor noise at white, in 8-bit levels; it is 0.3 of that at black.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> grey = torch.full((3, 1, 2), 200, dtype=torch.uint8)
        >>> transforms.Exposure(192)(grey)[0].tolist()
        [[49, 49]]
    """

    def __init__(
        self, strength: Range = (0.0, 200.0), *, rounding: bool = False, noise: Range = 0.0
    ) -> None:
        super().__init__(strength, rounding, noise)

    def _field(self, height: int, width: int, params: dict[str, Any]) -> Tensor:
        return torch.tensor(params["strength"], dtype=torch.float64, device="cpu")


class RadialDarkening(_Lighting):
    """The paper's ``c = strength (1 - exp(-4 r / R))``. The rest is as in ``Exposure``.

    Source: section 4.2 of Noyel, arXiv:2309.02007.

    Args:
        strength: the largest ``c``, in grey levels.
        circle: its centre and ``R``. By default it is the largest circle in the picture;
            ``vessels.darken`` fits it to a field of view.
        rounding: as in ``Exposure``.
        noise: as in ``Exposure``.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> grey = torch.full((3, 1, 2), 200, dtype=torch.uint8)
        >>> transforms.RadialDarkening(192, circle=(0, 0, 0.1))(grey)[0].tolist()
        [[200, 49]]
    """

    def __init__(
        self,
        strength: Range = PAPER_STRENGTH,
        circle: Circle | None = None,
        *,
        rounding: bool = False,
        noise: Range = 0.0,
    ) -> None:
        super().__init__(strength, rounding, noise)
        self.circle = None if circle is None else Circle(*circle)
        if self.circle is not None and not self.circle.radius > 0:
            raise ValueError(f"circle must have a positive radius, got {circle}")

    def _field(self, height: int, width: int, params: dict[str, Any]) -> Tensor:
        circle = self.circle or Circle((width - 1) / 2, (height - 1) / 2, min(height, width) / 2)
        return radial_profile((height, width), circle, params["strength"])


class LinearDrift(_Lighting):
    """``c`` rises evenly from 0 on one side to ``strength`` on the other; see ``Exposure``.

    Args:
        strength: the largest ``c``, in grey levels.
        angle: where it rises to, in degrees: 0 is to the right and 90 is down.
        rounding: as in ``Exposure``.
        noise: as in ``Exposure``.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> grey = torch.full((3, 1, 2), 200, dtype=torch.uint8)
        >>> transforms.LinearDrift(192, angle=0)(grey)[0].tolist()
        [[200, 49]]
    """

    def __init__(
        self,
        strength: Range = (0.0, 200.0),
        angle: Range = (0.0, 360.0),
        *,
        rounding: bool = False,
        noise: Range = 0.0,
    ) -> None:
        super().__init__(strength, rounding, noise)
        self.angle = bounds_of(angle, "angle", -720, 720)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return super().make_params(flat_inputs) | {"angle": math.radians(between(*self.angle))}

    def _field(self, height: int, width: int, params: dict[str, Any]) -> Tensor:
        return params["strength"] * ramp(height, width, params["angle"])
