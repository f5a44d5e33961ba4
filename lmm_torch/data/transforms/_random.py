"""Augmentations: a picture as other cameras and other light would give it."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.transforms import v2

from ..._checks import check_fractions
from ..._images import grey_of, intensities, resize, smoothed
from ._base import ImageTransform, as_dtype, between, blurred, chance, factor, pick, smooth_noise
from ._camera import JPEG, CameraExposure, ColourCast, HardShadow, Haze, LowLight
from ._lip import Exposure, LinearDrift


class Sometimes(ImageTransform):
    """Changes each picture anew, with probability ``p``, as floats ``(C, H, W)``."""

    def __init__(self, p: float = 1.0) -> None:
        super().__init__()
        check_fractions(p=p)
        self.p = p

    def vary(self, image: Tensor) -> Tensor:
        raise NotImplementedError

    def _change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        if image.dim() != 3:
            pictures = image.reshape(-1, *image[None].shape[-3:])
            return torch.stack([self._change(each, params) for each in pictures]).view_as(image)
        if self.p < 1 and not chance(self.p):
            return image
        floats = intensities(image)
        if len(image) == 1:
            return as_dtype(grey_of(self.vary(floats.expand(3, -1, -1))), image.dtype)
        return as_dtype(self.vary(floats), image.dtype)


def _spoil_blue(image: Tensor) -> Tensor:
    """Many cameras leave blue near black, clipped, noisy, or with its contrast reversed."""
    red, green, blue = image
    reversal = between(0, 1.5) * green
    pattern = blue - reversal if chance(0.6) else blue
    level = between(-5, 25) / 255
    blue = level + (pattern - pattern.mean()) * factor(0.3, 2)
    blue = blue + torch.randn_like(blue) * between(0, 2) / 255
    return torch.stack([red, green, (blue * 255).round() / 255])


def _spoil_red(image: Tensor) -> Tensor:
    """Red may be burnt out, or show the vessels with any contrast."""
    red, green, blue = image
    red = red * (green / green.mean().clamp(min=1e-3)).clamp(min=1e-2) ** between(-0.4, 0.6)
    return torch.stack([red * factor(0.8, 1.6), green, blue])


class RandomCamera(Sometimes):
    """Other colours, contrast and sharpness, with probability ``p``.

    Args:
        p: the probability of a change.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomCamera(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        bands = len(image)
        if chance(0.3):
            mixing = torch.eye(bands) + (torch.rand(bands, bands) - 0.3) * (0.4 * min(3 / bands, 1))
            image = torch.einsum("oc,chw->ohw", mixing / mixing.sum(1, keepdim=True), image)
        elif chance(0.06) and bands == 3:
            # A red-free or a grey photograph.
            grey = image[1:2] if chance(0.5) else v2.functional.rgb_to_grayscale(image)
            image = grey.expand(3, -1, -1)
        if chance(0.6):
            level = image.mean((1, 2), keepdim=True).clamp(min=1e-3)
            contrast = factor(0.65, 1.6) * (0.12 * torch.randn(bands, 1, 1)).exp()
            gain = (0.2 * torch.randn(bands, 1, 1)).exp()
            image = level * gain * (image.clamp(min=1e-4) / level) ** contrast
        if chance(0.3):
            smooth = blurred(image, 5, between(0.5, 1.2))
            image = image + (smooth - image) * between(-1, 1)
        if chance(0.15) and bands == 3:
            image = _spoil_red(image)
        if chance(0.25) and bands == 3:
            image = _spoil_blue(image)
        return image.clamp(0, 1)


class RandomLighting(Sometimes):
    """Less light by a LIP sum, even or drifting, then perhaps noise, and 8-bit rounding.

    Args:
        p: the probability of a change.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomLighting(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        if chance(0.3):
            image = LinearDrift((0.0, 170.0))(image)
        strength = 256 * (1 - (factor(0.09, 0.25) if chance(0.65) else factor(0.25, 1)))
        noise = (0.0, 1.5) if chance(0.2) else 0.0
        return Exposure(strength, rounding=True, noise=noise)(image)


class RandomSpots(Sometimes):
    """Dark and bright spots of any size that belong to no class, such as lesions or dirt.

    Args:
        p: the probability of a change.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomSpots(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        size = image.shape[1:]
        kinds = 2 if chance(0.5) else 1
        for _ in range(kinds):
            grain = factor(4, 36)
            field = smooth_noise(size, grain) + 0.25 * smooth_noise(size, max(grain / 3, 2))
            field = field + 0.6 * smooth_noise(size, 4 * grain)
            spots = ((field - between(1.0, 2.2)) * factor(1.5, 8)).clamp(0, 1)
            depth = -between(0.1, 0.55) if chance(0.55) else between(0.1, 0.6)
            colour = torch.tensor([between(0.2, 0.8), 1.0, between(0.4, 1.0)]).view(3, 1, 1)
            colour = colour if len(image) == 3 else torch.rand(len(image), 1, 1)
            image = image * (depth * colour * spots).exp()
        return image.clamp(0, 1)


class RandomFaults(Sometimes):
    """Bad light, then a lens, a sensor that may be coarser than the picture, and JPEG.

    Args:
        p: the probability of a change.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomFaults(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        size = image.shape[1:]
        if chance(0.25):
            image = Haze((0, 0.4))(image)
        if chance(0.15):
            image = HardShadow((0.5, 3))(image)
        if chance(0.3):
            image = ColourCast(tint=(-0.3, 0.3))(image)
        if chance(0.25):
            image = blurred(image, 11, factor(0.6, 2.4))
        if chance(0.5):
            zoom = factor(0.6, 1)
            image = resize(image, tuple(round(n * zoom) for n in size)).clamp(0, 1)
        image = CameraExposure((-5, -2) if chance(0.55) else (-2, 0.7))(image)
        image = JPEG((70, 95))(image) if chance(0.65) else (image * 255).round() / 255
        return resize(image, size, "bicubic").clamp(0, 1)


class Augmentation(Sometimes):
    """The five random changes in one, as the recipes use them.

    Args:
        camera: the probability of ``RandomCamera``.
        lighting: that of ``RandomLighting``, for a picture that gets no faults.
        faults: that of ``RandomFaults``.
        spots: that of ``RandomSpots``.
        low_light: that of ``LowLight``, which then takes the place of faults and lighting.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.Augmentation(faults=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def __init__(
        self,
        camera: float = 0.8,
        lighting: float = 0.4,
        faults: float = 0.0,
        spots: float = 0.0,
        low_light: float = 0.0,
    ) -> None:
        super().__init__()
        check_fractions(
            camera=camera, lighting=lighting, faults=faults, spots=spots, low_light=low_light
        )
        self.camera = camera
        self.lighting = lighting
        self.faults = faults
        self.spots = spots
        self.low_light = low_light

    def vary(self, image: Tensor, strength: float = 1.0, draws: Tensor | None = None) -> Tensor:
        """``strength`` scales the probabilities; ``draws`` are two uniform numbers drawn ahead."""
        camera, lighting = ((torch.rand(2) if draws is None else draws) / strength).tolist()
        if self.spots and chance(self.spots * strength):
            image = RandomSpots().vary(image)
        if camera < self.camera:
            image = RandomCamera().vary(image)
        if self.low_light and chance(self.low_light * strength):
            return LowLight()(image)
        if self.faults and chance(self.faults * strength):
            return RandomFaults().vary(image)
        return RandomLighting().vary(image) if lighting < self.lighting else image


class RandomTone(Sometimes):
    """Colour jitter for any number of channels: brightness, contrast, saturation and gamma.

    Args:
        p: the probability of a change.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomTone(p=0.5)(torch.rand(5, 20, 30)).shape
        torch.Size([5, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        image = (image * factor(0.3, 1.5)).clamp(max=1)
        image = image.mean().lerp(image, between(0.6, 1.4))
        image = image.mean(0, keepdim=True).lerp(image, between(0.5, 1.5))
        return image.clamp(0, 1) ** factor(0.67, 1.65)


class RandomGrain(Sometimes):
    """Grain of a few pixels, from half as strong as the picture's own fine details to three times.

    A net that divides by the contrast is blind to exposure, but not to an object that stands out
    less from the grain, as it does in the dark or on a rougher background.

    Args:
        p: the probability of a change.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomGrain(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        logs = (image.mean(0)[None, None] + 1 / 255).log()
        grain = smoothed(torch.randn_like(logs), pick(range(1, 5)))
        own, drawn = ((x - smoothed(x, 4)).abs().median() for x in (smoothed(logs), grain))
        strength = factor(0.5, 3) * own / drawn.clamp(min=1e-3)
        return (image * (strength * grain[0]).exp()).clamp(max=1)


def _lamp(image: Tensor) -> Tensor:
    channels, height, width = image.shape
    rows, columns = (torch.arange(n) - between(0, n) for n in (height, width))
    distance = (rows[:, None] ** 2 + columns**2) / factor(1, 6) ** 2
    colour = (0.35 * torch.randn(channels, 1, 1)).exp()
    return (2 * colour / (1 + distance) ** between(0.9, 1.6)).to(image)


class RandomNight(Sometimes):
    """What a front cannot undo: crushed shadows, patchy light, lamps, blur, noise and JPEG.

    Args:
        p: the probability of a change.
        low_light: the fraction of the changes that end in ``LowLight``, which is far darker.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomNight(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def __init__(self, p: float = 1.0, low_light: float = 0.0) -> None:
        super().__init__(p)
        check_fractions(low_light=low_light)
        self.low_light = low_light

    def vary(self, image: Tensor) -> Tensor:
        size = image.shape[1:]
        if chance(0.5):
            knots = torch.randn(1, 1, *(pick(range(2, 6)),) * 2).to(image)
            field = interpolate(knots, size, mode="bilinear", align_corners=True)[0]
            image = image * (field * between(0.2, 0.7)).exp()
        if self.low_light and chance(self.low_light):
            return LowLight()(image.clamp(0, 1))
        cast = (0.15 * torch.randn(len(image), 1, 1)).exp().to(image)
        image = image ** factor(1, 1.7) * factor(0.12, 0.7) * cast
        lamps = pick(range(1, 5))
        if chance(0.4):
            for _ in range(lamps):
                image = image + _lamp(image)
        image = image.clamp(0, 1)
        if chance(0.5):
            image = blurred(image, 5, between(0.4, 1.2))
        levels = image * 255 + torch.randn_like(image[0]) * between(0, 2) - between(0, 3)
        image = levels.round().clamp(0, 255) / 255
        return JPEG((70, 95))(image) if chance(0.5) else image


# A straight one may be as black as a collimator or a frame.
_STRAIGHT = HardShadow(stops=(0.5, 7), extent=(0.05, 0.5))


def _curved_shade(size: tuple[int, ...]) -> Tensor:
    """1 in the shadow and 0 in the light, with a penumbra of up to some pixels."""
    field = smooth_noise(size, factor(40, 160))
    lit_pixels = max(round(between(0.4, 0.9) * field.numel()), 1)
    field = field - field.flatten().kthvalue(lit_pixels).values
    steps = field.diff(dim=-1).abs()
    slope = 2 * steps.sum() / field.numel() + 1e-6
    return (field / slope / factor(0.3, 4)).sigmoid()


class RandomShadow(Sometimes):
    """A shadow with a straight edge or a curved one, which may be hard or soft.

    A net that has seen few pictures takes any edge for a crack or a vessel. This shows it edges
    that belong to no class.

    Args:
        p: the probability of a change.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> transforms.RandomShadow(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        if chance(0.5):
            return _STRAIGHT(image)
        shade = _curved_shade(image.shape[1:]).to(image)
        return image.lerp(image * factor(0.15, 0.85), shade)
