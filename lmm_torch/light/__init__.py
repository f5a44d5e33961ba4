"""Estimators of the light, and the modules that take it out of a picture."""

from ._calibration import measure_levels
from ._density import from_density, to_density
from ._estimators import mean_light, median_light
from ._front import InvariantFront
from ._relight import Relight
from ._stem import InvariantStem

__all__ = [
    "InvariantFront",
    "InvariantStem",
    "Relight",
    "from_density",
    "mean_light",
    "measure_levels",
    "median_light",
    "to_density",
]
