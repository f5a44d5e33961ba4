"""Learnable layers. ``Morphology`` describes the arguments and shapes that they share."""

from . import parametrizations
from ._base import Morphology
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
    RankMax,
    RankMin,
    TopHat,
)
from ._losses import BoundaryLoss, CLDiceLoss, HausdorffLoss, ShapeLoss, SkeletonRecallLoss
from ._max_plus import MaxPlus
from ._oriented import Lift, OrientationPool, OrientedDilation, OrientedErosion
from ._parabolic import Parabolic
from ._quantile import Quantile
from ._scale import FromLIP, ToLIP
from ._smorph import SMorph
from ._statistic import PictureStatistic
from ._training import anneal_temperature, no_weight_decay, set_temperature, shift_probes
from ._transpose import DilationTranspose

__all__ = [
    "AsplundDistance",
    "BottomHat",
    "BoundaryLoss",
    "BumpDetector",
    "CLDiceLoss",
    "Closing",
    "Dilation",
    "DilationTranspose",
    "Erosion",
    "FromLIP",
    "Gradient",
    "HBasin",
    "HDome",
    "HausdorffLoss",
    "Lift",
    "MaxPlus",
    "Median",
    "Morphology",
    "Opening",
    "OpeningDifference",
    "OrientationPool",
    "OrientedDilation",
    "OrientedErosion",
    "Parabolic",
    "PictureStatistic",
    "Quantile",
    "RankMax",
    "RankMin",
    "SMorph",
    "ShapeLoss",
    "SkeletonRecallLoss",
    "ToLIP",
    "TopHat",
    "anneal_temperature",
    "no_weight_decay",
    "parametrizations",
    "set_temperature",
    "shift_probes",
]
