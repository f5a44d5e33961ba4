"""Any net on any picture: applying it, and reporting on what it finds."""

from ._cleaning import clean
from ._evaluation import Evaluation, evaluate
from ._measuring import Measurement, measure, number_objects
from ._robustness import Light, LightScore, robustness, standard_lights
from ._segmenter import Segmentation, Segmenter

__all__ = [
    "Evaluation",
    "Light",
    "LightScore",
    "Measurement",
    "Segmentation",
    "Segmenter",
    "clean",
    "evaluate",
    "measure",
    "number_objects",
    "robustness",
    "standard_lights",
]
