"""Training with Lightning. It needs the ``train`` extra."""

import importlib.util

for _package in ("lightning", "jsonargparse", "tensorboard"):
    if importlib.util.find_spec(_package) is None:
        raise ModuleNotFoundError(
            f'training needs {_package}; install the train extra: pip install ".[train]" in the '
            "project's folder",
            name=_package,
        )

from ._callbacks import LogPictures, SaveBestModel, StopOnNaN  # noqa: E402
from ._data import SegmentationData  # noqa: E402
from ._fit import fit  # noqa: E402
from ._interrupts import Stopped  # noqa: E402
from ._sampler import PatchSampler  # noqa: E402
from ._scribbles import GrowScribbles  # noqa: E402
from ._task import SegmentationTask  # noqa: E402

VesselData = SegmentationData
"""Another name for ``SegmentationData``."""

__all__ = [
    "GrowScribbles",
    "LogPictures",
    "PatchSampler",
    "SaveBestModel",
    "SegmentationData",
    "SegmentationTask",
    "StopOnNaN",
    "Stopped",
    "VesselData",
    "fit",
]
