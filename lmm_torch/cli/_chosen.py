"""The model that a command was asked for, with the flags that steer it."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from .. import vessels
from .._field.outline import NO_RIM
from .._io.files import FileError
from .._operands.images import intensities
from ..data import Classes
from ..segmentation import Segmentation, Segmenter
from ._allocator import keep_freed_memory
from ._device import device_for
from ._models import own_net, trained_for

_DESCRIPTIONS = {
    "probe": " (the paper's fixed probe)",
    "net": " (trained on DRIVE)",
    "fundus": " (trained on HRF and CHASE_DB1)",
}


def _negative(image: Tensor) -> Tensor:
    return 255 - image if image.dtype == torch.uint8 else 1 - intensities(image)


class Chosen:
    """Takes an image and a field of view, or None for the whole picture, to a ``Segmentation``."""

    def __init__(self, name: str, arguments: Namespace) -> None:
        self.name, self.device = name, device_for(arguments.device)
        self.threshold, self.invert = arguments.threshold, arguments.invert
        if self.threshold is not None and not 0 < self.threshold < 1:
            raise ValueError(f"--threshold must lie between 0 and 1, got {self.threshold}")
        self.segmenter: vessels.ProbeSegmenter | Segmenter
        if name == "probe":
            self.segmenter = vessels.ProbeSegmenter(fov_diameter=arguments.diameter)
            self.is_fundus, self.classes = True, None
        else:
            self.segmenter = self._load(arguments)
            self.is_fundus, self.classes = (
                self.segmenter.diameter is not None,
                self.segmenter.classes,
            )
        if name in _DESCRIPTIONS:
            self.classes = None  # They meet labels of any spelling.
        if arguments.diameter is not None:
            warnings.filterwarnings("ignore", f".*{NO_RIM}, so the whole")  # As a crop should be.
        self.files = [Path(name), arguments.net_config]
        print(f"Model: {name}{_DESCRIPTIONS.get(name, '')}, on {self.device}", file=sys.stderr)

    def _load(self, arguments: Namespace) -> Segmenter:
        try:
            trained = trained_for(self.name)
        except FileError:
            if arguments.net_config is None:
                raise
            trained = trained_for(self.name, own_net(arguments.net_config))
        if trained.diameter is not None:
            keep_freed_memory()  # Such a net's pictures are all of one modest size.
        segmenter = Segmenter(
            trained,
            not arguments.no_flips,
            tile=arguments.tile or None,
            fov_diameter=arguments.diameter,
            progress=True,
        )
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

    def check_polarity(self, image: Tensor, fov: Tensor | None) -> None:
        """Our vessel models look for dark lines."""
        if (
            fov is not None
            and self.name in _DESCRIPTIONS
            and vessels.are_bright(image, fov) != self.invert
        ):
            advice = "dark; leave out --invert" if self.invert else "bright; add --invert"
            warnings.warn(f"its vessels seem to be {advice}", stacklevel=1)

    def __call__(self, image: Tensor, fov: Tensor | None = None) -> Segmentation:
        image = _negative(image) if self.invert else image
        # A net moves its own tiles, so that a large picture need not fit on the device.
        found = self.segmenter(image.to(self.device) if self.name == "probe" else image, fov)
        score, mask = found.score.cpu(), found.mask.cpu()
        if self.threshold is None:
            return Segmentation(score, mask)
        if mask.dtype != torch.bool:
            raise ValueError(
                "--threshold is for two classes; this model picks the likeliest of more"
            )
        return Segmentation(score, score > self.threshold)
