"""Bad light as a camera records it: in linear light, then clipped and encoded as sRGB."""

import io
import math
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..._images import intensities
from ._base import ImageTransform, Range, as_dtype, between, blurred, bounds_of, factor, ramp

_MOST_STOPS = 32


def _to_linear(encoded: Tensor) -> Tensor:
    curved = ((encoded.clamp(min=0.04045) + 0.055) / 1.055) ** 2.4
    return torch.where(encoded <= 0.04045, encoded / 12.92, curved)


def _to_srgb(light: Tensor) -> Tensor:
    curved = 1.055 * light.clamp(0.0031308, 1) ** (1 / 2.4) - 0.055
    return torch.where(light <= 0.0031308, light.clamp(min=0) * 12.92, curved)


class _InLinearLight(ImageTransform):
    def _relit(self, light: Tensor, params: dict[str, Any]) -> Tensor:
        raise NotImplementedError

    def _change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        return as_dtype(_to_srgb(self._relit(_to_linear(intensities(image)), params)), image.dtype)


class CameraExposure(_InLinearLight):
    """Another exposure time, with the sensor's noise. Too much light clips.

    Args:
        stops: each one doubles the light, so -4 leaves a sixteenth.
        electrons: what a pixel collects at white, which sets the shot noise. None for no noise.
        read_noise: its deviation, in electrons.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> grey = torch.full((3, 1, 2), 200, dtype=torch.uint8)
        >>> transforms.CameraExposure(-2, electrons=None)(grey)[0].tolist()
        [[106, 106]]
    """

    def __init__(
        self,
        stops: Range = (-4.0, 1.0),
        *,
        electrons: float | None = 20_000,
        read_noise: float = 3.0,
    ) -> None:
        super().__init__()
        self.stops = bounds_of(stops, "stops", -_MOST_STOPS, _MOST_STOPS)
        if not ((electrons is None or 0 < electrons < math.inf) and 0 <= read_noise < math.inf):
            raise ValueError(
                "electrons must be positive or None, and read_noise at least 0; "
                f"got {electrons} and {read_noise}"
            )
        self.electrons = electrons
        self.read_noise = read_noise

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {"gain": 2 ** between(*self.stops)}

    def _relit(self, light: Tensor, params: dict[str, Any]) -> Tensor:
        light = light * params["gain"]
        if self.electrons is None:
            return light
        expected = light.detach().clamp(max=2) * self.electrons
        # Drawn on the CPU, since not every device has a Poisson sampler.
        shot = torch.poisson(expected.cpu()).to(light.device) - expected
        return light + (shot + self.read_noise * torch.randn_like(light)) / self.electrons


class HardShadow(_InLinearLight):
    """A shadow with a straight, sharp edge.

    Args:
        stops: how much darker it is; each one halves the light.
        extent: how far across the picture it reaches, from 0 to 1.
        angle: the side that it falls on, in degrees: 0 is the right and 90 the bottom.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> grey = torch.full((3, 1, 2), 200, dtype=torch.uint8)
        >>> transforms.HardShadow(2, extent=0.5, angle=0)(grey)[0].tolist()
        [[200, 106]]
    """

    def __init__(
        self, stops: Range = (1.0, 3.0), extent: Range = (0.3, 0.7), angle: Range = (0.0, 360.0)
    ) -> None:
        super().__init__()
        self.stops = bounds_of(stops, "stops", 0, _MOST_STOPS)
        self.extent = bounds_of(extent, "extent", 0, 1)
        self.angle = bounds_of(angle, "angle", -720, 720)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {name: between(*getattr(self, name)) for name in ("stops", "extent", "angle")}

    def _relit(self, light: Tensor, params: dict[str, Any]) -> Tensor:
        across = ramp(light.shape[-2], light.shape[-1], math.radians(params["angle"]))
        shaded = (across > 1 - params["extent"]).to(light.device)
        return torch.where(shaded, light * 2 ** -params["stops"], light)


class Haze(_InLinearLight):
    """A grey veil, as from fog or a cataract. It is as bright as the picture's brightest channel.

    Args:
        amount: the fraction of the light that the veil replaces, from 0 to below 1.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.Haze(0.5)(torch.tensor([[[0, 255]]], dtype=torch.uint8)).tolist()
        [[[137, 225]]]
    """

    def __init__(self, amount: Range = (0.1, 0.5)) -> None:
        super().__init__()
        self.amount = bounds_of(amount, "amount", 0, 1)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {"amount": between(*self.amount)}

    def _relit(self, light: Tensor, params: dict[str, Any]) -> Tensor:
        veil = light.mean((-2, -1), keepdim=True)
        if light.dim() > 2:
            veil = veil.amax(-3, keepdim=True)
        return light.lerp(veil, params["amount"])


class ColourCast(_InLinearLight):
    """A wrong white balance. Grey pictures pass unchanged.

    Args:
        warmth: stops by which red is raised over blue; negative is bluish.
        tint: stops by which green is raised over the other two; negative is purplish.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> grey = torch.full((3, 1, 2), 200, dtype=torch.uint8)
        >>> transforms.ColourCast(-4)(grey)[:, 0, 0].tolist()
        [106, 200, 255]
    """

    def __init__(self, warmth: Range = (-1.5, 1.5), tint: Range = 0.0) -> None:
        super().__init__()
        self.warmth = bounds_of(warmth, "warmth", -_MOST_STOPS, _MOST_STOPS)
        self.tint = bounds_of(tint, "tint", -_MOST_STOPS, _MOST_STOPS)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        warmth = between(*self.warmth)
        return {"stops": [warmth / 2, between(*self.tint), -warmth / 2]}

    def _relit(self, light: Tensor, params: dict[str, Any]) -> Tensor:
        if light.dim() < 3 or light.shape[-3] != 3:
            return light
        return light * light.new_tensor(params["stops"]).exp2().view(3, 1, 1)


def _through_jpeg(pixels: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.array(Image.open(file)))


class JPEG(ImageTransform):
    """A JPEG round trip, for any dtype and device. The result has 8-bit levels.

    Args:
        quality: from 1 to 100.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> grey = torch.full((3, 1, 2), 200, dtype=torch.uint8)
        >>> transforms.JPEG(90)(grey)[0].tolist()
        [[200, 200]]
    """

    def __init__(self, quality: Range = (50, 95)) -> None:
        super().__init__()
        self.quality = bounds_of(quality, "quality", 1, 101)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {"quality": min(round(between(*self.quality)), 100)}

    def _change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        levels = as_dtype(image, torch.uint8).cpu()
        # JPEG knows colour and grey, so any other bands are coded one by one.
        is_colour = image.dim() > 2 and image.shape[-3] == 3
        pictures = levels.movedim(-3, -1) if is_colour else levels
        pictures = pictures.reshape(-1, *pictures.shape[-3 if is_colour else -2 :])
        coded = torch.stack([_through_jpeg(each, params["quality"]) for each in pictures])
        coded = coded.movedim(-1, -3) if is_colour else coded
        return as_dtype(coded.reshape(image.shape).contiguous(), image.dtype).to(image.device)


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

    Raises:
        ValueError: if an argument is out of range.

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
