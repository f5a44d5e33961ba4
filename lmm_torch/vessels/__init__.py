"""Retinal vessel segmentation: the field of view, two segmenters, darkening and metrics."""

from ..data.transforms._lip import Circle
from ..metrics import binary_scores as metrics
from ..metrics import mean_scores as mean_metrics
from ..metrics import roc_curve
from ..segmentation import Segmentation
from ._darkening import darken
from ._field_of_view import estimate_fov, fit_circle
from ._framing import FundusFraming, NetSegmenter
from ._polarity import are_bright, may_be_retina
from ._probe_segmenter import ProbeSegmentation, ProbeSegmenter

__all__ = [
    "Circle",
    "FundusFraming",
    "NetSegmenter",
    "ProbeSegmentation",
    "ProbeSegmenter",
    "Segmentation",
    "are_bright",
    "darken",
    "estimate_fov",
    "fit_circle",
    "may_be_retina",
    "mean_metrics",
    "metrics",
    "roc_curve",
]
