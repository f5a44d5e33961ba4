"""A patch as other cameras and other light would give it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.transforms import v2

from ..._operands.draws import between, chance, factor
from ..._operands.images import resize
from . import (
    JPEG,
    CameraExposure,
    ColourCast,
    Exposure,
    HardShadow,
    Haze,
    LinearDrift,
)


def _spoil_blue(image: Tensor) -> Tensor:
    """Many cameras leave blue near black, clipped, noisy, or with its contrast reversed."""
    red, green, blue = image
    pattern = blue - between(0, 1.5) * green * chance(0.6)
    level = between(-5, 25) / 255
    blue = level + (pattern - pattern.mean()) * factor(0.3, 2)
    blue = blue + torch.randn_like(blue) * between(0, 2) / 255
    return torch.stack([red, green, (blue * 255).round() / 255])


def _spoil_red(image: Tensor) -> Tensor:
    """Red may be burnt out, or show the vessels with any contrast."""
    red, green, blue = image
    red = red * (green / green.mean().clamp(min=1e-3)).clamp(min=1e-2) ** between(-0.4, 0.6)
    return torch.stack([red * factor(0.8, 1.6), green, blue])


def change_camera(image: Tensor) -> Tensor:
    """Other colours, contrast and sharpness for an RGB patch."""
    if chance(0.3):
        mixing = torch.eye(3) + (torch.rand(3, 3) - 0.3) * 0.4
        image = torch.einsum("oc,chw->ohw", mixing / mixing.sum(1, keepdim=True), image)
    elif chance(0.06):
        # A red-free or a grey photograph.
        grey = image[1:2] if chance(0.5) else v2.functional.rgb_to_grayscale(image)
        image = grey.expand(3, -1, -1)
    if chance(0.6):
        level = image.mean((1, 2), keepdim=True).clamp(min=1e-3)
        contrast = factor(0.65, 1.6) * (0.12 * torch.randn(3, 1, 1)).exp()
        gain = (0.2 * torch.randn(3, 1, 1)).exp()
        image = level * gain * (image.clamp(min=1e-4) / level) ** contrast
    if chance(0.3):
        blurred = v2.functional.gaussian_blur(image, [5, 5], [between(0.5, 1.2)])
        image = image + (blurred - image) * between(-1, 1)
    if chance(0.15):
        image = _spoil_red(image)
    if chance(0.25):
        image = _spoil_blue(image)
    return image.clamp(0, 1)


def change_lighting(image: Tensor) -> Tensor:
    """Less light, evenly or with a drift, then perhaps noise, and 8-bit rounding."""
    if chance(0.3):
        image = LinearDrift((0.0, 170.0))(image)
    strength = 256 * (1 - (factor(0.09, 0.25) if chance(0.65) else factor(0.25, 1)))
    noise = (0.0, 1.5) if chance(0.2) else 0.0
    return Exposure(strength, rounding=True, noise=noise)(image)


def _smooth_noise(size: tuple[int, ...], grain: float) -> Tensor:
    coarse = torch.randn(1, 1, *(math.ceil(n / grain) + 2 for n in size))
    return interpolate(coarse, size, mode="bicubic")[0]


def add_blots(image: Tensor) -> Tensor:
    """Dark and bright spots of any size that are not to be found, such as lesions or dirt."""
    size = image.shape[1:]
    for _ in range(1 + chance(0.5)):
        grain = factor(4, 36)
        field = _smooth_noise(size, grain) + 0.25 * _smooth_noise(size, max(grain / 3, 2))
        field = field + 0.6 * _smooth_noise(size, 4 * grain)
        blots = ((field - between(1.0, 2.2)) * factor(1.5, 8)).clamp(0, 1)
        depth = -between(0.1, 0.55) if chance(0.55) else between(0.1, 0.6)
        colour = torch.tensor([between(0.2, 0.8), 1.0, between(0.4, 1.0)]).view(3, 1, 1)
        image = image * (depth * colour * blots).exp()
    return image.clamp(0, 1)


def add_faults(image: Tensor) -> Tensor:
    """Bad light, then a lens, a sensor that may be coarser than the patch, and JPEG."""
    size = image.shape[1:]
    for fault, probability in ((Haze((0, 0.4)), 0.25), (HardShadow((0.5, 3)), 0.15)):
        image = fault(image) if chance(probability) else image
    if chance(0.3):
        image = ColourCast(tint=(-0.3, 0.3))(image)
    if chance(0.25):
        image = v2.functional.gaussian_blur(image, [11, 11], [factor(0.6, 2.4)])
    if chance(0.5):
        zoom = factor(0.6, 1)
        image = resize(image, tuple(round(n * zoom) for n in size)).clamp(0, 1)
    image = CameraExposure((-5, -2) if chance(0.55) else (-2, 0.7))(image)
    image = JPEG((70, 95))(image) if chance(0.65) else (image * 255).round() / 255
    return resize(image, size, "bicubic").clamp(0, 1)
