"""Estimators of the light, and the modules that take it out of a picture."""

from ._front import InvariantFront
from ._relight import Relight
from ._stem import InvariantStem

__all__ = ["InvariantFront", "InvariantStem", "Relight"]
