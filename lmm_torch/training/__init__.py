"""Training with Lightning. It needs the ``train`` extra."""

from .._checks import require_extra

require_extra("train", "training", "lightning", "jsonargparse", "tensorboard")

from ._callbacks import (  # noqa: E402
    LogPictures,
    SaveBestModel,
    StopOnNaN,
    Stopped,
)
from ._data import SegmentationData  # noqa: E402
from ._fit import fit  # noqa: E402
from ._sampler import PatchSampler  # noqa: E402
from ._scribbles import GrowScribbles  # noqa: E402
from ._task import SegmentationTask  # noqa: E402

__all__ = [
    "GrowScribbles",
    "LogPictures",
    "PatchSampler",
    "SaveBestModel",
    "SegmentationData",
    "SegmentationTask",
    "StopOnNaN",
    "Stopped",
    "fit",
]
