"""Retinal vessel segmentation: the field of view, two segmenters, darkening and metrics."""

from ._darkening import darken
from ._fov import Circle, estimate_fov, fit_circle
from ._metrics import mean_metrics, metrics, roc_curve
from ._net_segmenter import NetSegmenter, Segmentation
from ._probe_segmenter import ProbeSegmentation, ProbeSegmenter

__all__ = [
    "Circle",
    "NetSegmenter",
    "ProbeSegmentation",
    "ProbeSegmenter",
    "Segmentation",
    "darken",
    "estimate_fov",
    "fit_circle",
    "mean_metrics",
    "metrics",
    "roc_curve",
]
