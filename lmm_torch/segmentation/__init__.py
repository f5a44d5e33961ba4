"""Any net on any picture: applying it, and scoring it."""

from ._cleaning import clean, parted, split
from ._evaluation import Evaluation, evaluate
from ._measuring import Measurement, measure, number_objects
from ._robustness import Light, LightScore, robustness, standard_lights
from ._scores import Confusion, cldice, mean_metrics, metrics, roc_curve
from ._segmenter import Segmentation, Segmenter

__all__ = [
    "Confusion",
    "Evaluation",
    "Light",
    "LightScore",
    "Measurement",
    "Segmentation",
    "Segmenter",
    "cldice",
    "clean",
    "evaluate",
    "mean_metrics",
    "measure",
    "metrics",
    "number_objects",
    "parted",
    "robustness",
    "roc_curve",
    "split",
    "standard_lights",
]
