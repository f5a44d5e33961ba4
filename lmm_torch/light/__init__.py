"""Estimators of the light and of the noise, and the modules that take them out of a picture."""

from ._contrast import ContrastFront, ContrastStem
from ._denoise import Denoise, noise_level
from ._density import from_density, to_density
from ._deshadow import Deshadow, opened_light
from ._estimators import mean_light, median_light
from ._invariant import InvariantFront, InvariantStem
from ._relight import Relight, measure_levels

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
