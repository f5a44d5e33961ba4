"""Estimators of the light and of the noise, and the modules that take them out of a picture."""

from ._calibration import measure_levels
from ._contrast_front import ContrastFront
from ._contrast_stem import ContrastStem
from ._denoise import Denoise
from ._density import from_density, to_density
from ._deshadow import Deshadow
from ._estimators import mean_light, median_light
from ._front import InvariantFront
from ._noise import noise_level
from ._relight import Relight
from ._shadows import opened_light
from ._stem import InvariantStem

__all__ = [
    "ContrastFront",
    "ContrastStem",
    "Denoise",
    "Deshadow",
    "InvariantFront",
    "InvariantStem",
    "Relight",
    "from_density",
    "mean_light",
    "measure_levels",
    "median_light",
    "noise_level",
    "opened_light",
    "to_density",
]
