"""Learnable layers. ``Morphology`` describes the arguments and shapes that they share."""

from . import parametrizations
from ._base import Morphology
from ._cldice import CLDiceLoss
from ._domes import HBasin, HDome
from ._layers import (
    AsplundDistance,
    BottomHat,
    BumpDetector,
    Closing,
    Dilation,
    Erosion,
    Gradient,
    Median,
    Opening,
    OpeningDifference,
    Quantile,
    RankMax,
    RankMin,
    TopHat,
)
from ._scale import FromLIP, ToLIP
from ._statistic import PictureStatistic
from ._temperature import anneal_temperature, set_temperature

__all__ = [
    "AsplundDistance",
    "BottomHat",
    "BumpDetector",
    "CLDiceLoss",
    "Closing",
    "Dilation",
    "Erosion",
    "FromLIP",
    "Gradient",
    "HBasin",
    "HDome",
    "Median",
    "Morphology",
    "Opening",
    "OpeningDifference",
    "PictureStatistic",
    "Quantile",
    "RankMax",
    "RankMin",
    "ToLIP",
    "TopHat",
    "anneal_temperature",
    "parametrizations",
    "set_temperature",
]
