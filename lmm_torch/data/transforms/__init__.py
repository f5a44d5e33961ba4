"""Changes of light as ``torchvision.transforms.v2`` transforms.

They take images ``(..., C, H, W)``, and keep their shape and dtype: uint8, uint16, or float in
``[0, 1]``. PIL images and videos work too. Masks and boxes pass unchanged. A strength is a number,
or a range to draw from at each call. ``RandomMaskFaults`` alone changes masks, and not images.
"""

from ._base import ImageTransform as ImageTransform
from ._camera import JPEG, CameraExposure, ColourCast, HardShadow, Haze, LowLight
from ._lip import Exposure, LinearDrift, RadialDarkening
from ._masks import RandomMaskFaults
from ._random import (
    Augmentation,
    RandomCamera,
    RandomFaults,
    RandomGrain,
    RandomLighting,
    RandomNight,
    RandomShadow,
    RandomSpots,
    RandomTone,
)

__all__ = [
    "JPEG",
    "Augmentation",
    "CameraExposure",
    "ColourCast",
    "Exposure",
    "HardShadow",
    "Haze",
    "LinearDrift",
    "LowLight",
    "RadialDarkening",
    "RandomCamera",
    "RandomFaults",
    "RandomGrain",
    "RandomLighting",
    "RandomMaskFaults",
    "RandomNight",
    "RandomShadow",
    "RandomSpots",
    "RandomTone",
]
