"""Real darkness, as a phone's JPEG shows it."""

from typing import Any

import torch
from torch import Tensor

from ..._images import intensities
from ._base import ImageTransform, Range, as_dtype, between, blurred, bounds_of, factor
from ._camera import JPEG


class LowLight(ImageTransform):
    """So little light that a few grey levels are left, and the colours are mostly artefacts.

    The light falls, with a colour cast and a steeper tone curve, until the picture's mean is near
    ``level``. Each channel gets noise of its own, which a blur turns into grain. Then the black
    level is cut off, and the rest is clipped at 0, rounded and compressed.

    Args:
        level: the mean to aim for, in 8-bit levels.
        noise: its deviation at that mean and before the blur, in 8-bit levels.
        cast: the deviation of each channel's gain, in stops.
        quality: of the JPEG.

    Examples:
        >>> dark = transforms.LowLight(10, cast=0)(torch.full((3, 32, 32), 200, dtype=torch.uint8))
        >>> 7 < dark.float().mean().item() < 11
        True
    """

    def __init__(
        self,
        level: Range = (5.0, 30.0),
        noise: Range = (0.5, 6.0),
        cast: float = 0.4,
        quality: Range = (70, 95),
    ) -> None:
        super().__init__()
        self.level = bounds_of(level, "level", 0.1, 256)
        self.noise = bounds_of(noise, "noise", 0.001, 256)
        self.cast = bounds_of(cast, "cast", 0, 8)[0]
        self.jpeg = JPEG(quality)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {
            "level": factor(*self.level) / 255,
            "noise": factor(*self.noise) / 255,
            "gamma": between(1, 1.8),
            "blur": between(0.3, 1.2),
            "black": between(0, 0.2),
        }

    def _change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        planes = intensities(image).reshape(-1, *image[None].shape[-3:])
        stops = self.cast * torch.randn(planes.shape[1], 1, 1)
        planes = planes ** params["gamma"] * stops.exp2().to(planes)
        dark = planes * params["level"] / planes.mean((1, 2, 3), keepdim=True).clamp(min=1e-6)

        # Half of the variance is shot noise, which grows with the light.
        variance = (1 + dark.detach() / params["level"]).clamp(max=4) / 2
        # Demosaicing shares a part of it between the channels.
        noise = 0.6 * torch.randn_like(dark) + 0.8 * torch.randn_like(dark[:, :1])
        dark = dark + params["noise"] * variance.sqrt() * noise
        dark = blurred(dark, 5, params["blur"])
        dark = (dark - params["black"] * params["level"]).clamp(0, 1)
        return as_dtype(self.jpeg(dark.view(image.shape)), image.dtype)
