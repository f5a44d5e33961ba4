"""The model that a command was asked for, with the flags that steer it."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._io.files import FileError
from .._operands.images import intensities
from .._released import SHIPPED_NETS
from ..data import Classes
from ..models import Framing
from ..segmentation import Segmentation, Segmenter, clean
from ._allocator import keep_freed_memory
from ._device import device_for
from ._models import VESSEL_MODELS, own_net, trained_for


def _negative(image: Tensor) -> Tensor:
    return 255 - image if image.dtype == torch.uint8 else 1 - intensities(image)


class Chosen:
    """Takes an image and its region, or None for the whole picture, to a ``Segmentation``."""

    classes: Classes | None
    framing: Framing
    description = ""

    def __init__(self, name: str, arguments: Namespace) -> None:
        self.name, self.device = name, device_for(arguments.device)
        self.threshold, self.invert = arguments.threshold, arguments.invert
        if self.threshold is not None and not 0 < self.threshold < 1:
            raise ValueError(f"--threshold must lie between 0 and 1, got {self.threshold}")
        self.cleaning = arguments.min_area, arguments.max_hole
        if min(self.cleaning) < 0:
            raise ValueError("--min-area and --max-hole must not be negative")
        self.segmenter, self.files = self._load(arguments), [Path(name), arguments.net_config]
        print(f"Model: {name}{self.description}, on {self.device}", file=sys.stderr)

    def _load(self, arguments: Namespace) -> Any:
        try:
            trained = trained_for(self.name)
        except FileError:
            if arguments.net_config is None:
                raise
            trained = trained_for(self.name, own_net(arguments.net_config))
        segmenter = Segmenter(
            trained,
            not arguments.no_flips,
            tile=arguments.tile or None,
            fov_diameter=arguments.diameter,
            progress=True,
        )
        self.classes, self.framing = segmenter.classes, segmenter.framing
        self.reading = segmenter.reading
        self.settings = segmenter.settings
        if self.framing != Framing():
            keep_freed_memory()  # Such a net's pictures are all of one modest size.
        return segmenter.to(self.device)

    def check_classes(self, labelled: Classes) -> None:
        """Refuse labels that have other classes than the model, where its file tells."""
        own = getattr(getattr(self.segmenter, "net", None), "config", {}).get("classes", 1)
        count = len(self.classes) if self.classes else max(own, 2)
        if count != len(labelled):
            raise ValueError(
                f"the labels have {len(labelled)} classes, but the model {self.name} has {count}; "
                "give another --model, or --classes and --ignore"
            )

    @property
    def class_count(self) -> int | None:
        return getattr(self.segmenter, "class_count", 2)

    def check(self, image: Tensor, region: Tensor | None) -> None:
        """Warn of a picture that the model is not made for."""

    def _segment(self, image: Tensor, region: Tensor | None) -> Any:
        return self.segmenter(image, region)

    def __call__(self, image: Tensor, fov: Tensor | None = None) -> Segmentation:
        found = self._segment(_negative(image) if self.invert else image, fov)
        score, mask = found.score.cpu(), found.mask.cpu()
        if self.threshold is not None:
            if mask.dtype != torch.bool:
                raise ValueError(
                    "--threshold is for two classes; this model picks the likeliest of more"
                )
            mask = score > self.threshold
        if any(self.cleaning):
            mask = clean(mask, *self.cleaning)
            mask = mask if fov is None else mask * fov.cpu()
        return Segmentation(score, mask)


def choose(name: str, arguments: Namespace) -> Chosen:
    if arguments.diameter is not None:
        warnings.filterwarnings("ignore", ".*no round rim.*so the whole")  # As a crop should be.
    if SHIPPED_NETS.get(name, name) not in VESSEL_MODELS:
        return Chosen(name, arguments)
    from ._vessel_models import VesselModel

    return VesselModel(name, arguments)
