"""The models for retinal vessels, which ``--model`` knows by name."""

import warnings
from argparse import Namespace
from typing import Any

from torch import Tensor

from .. import vessels
from .._operands.images import intensities
from .._released import SHIPPED_NETS
from ._chosen import Chosen
from ._models import VESSEL_MODELS


def _is_grey(image: Tensor) -> bool:
    """JPEG leaves a trace of colour in a grey picture."""
    some = intensities(image[:, ::4, ::4])
    return bool((some.amax(0) - some.amin(0)).sum() <= 0.03 * some.amax(0).sum())


class VesselModel(Chosen):
    def _load(self, arguments: Namespace) -> Any:
        self.description = f" ({VESSEL_MODELS[SHIPPED_NETS.get(self.name, self.name)]})"
        if self.name == "probe":
            self.framing = vessels.FundusFraming()
            segmenter = vessels.ProbeSegmenter(fov_diameter=arguments.diameter)
        else:
            segmenter = super()._load(arguments)
        self.classes = None  # They meet labels of any spelling.
        return segmenter

    def check(self, image: Tensor, region: Tensor | None) -> None:
        # An angiogram is grey. In a hazy or dark photograph, other things pass for bright lines.
        if (self.invert or _is_grey(image)) and vessels.are_bright(image, region) != self.invert:
            advice = "dark; leave out --invert" if self.invert else "bright; add --invert"
            warnings.warn(f"its vessels seem to be {advice}", stacklevel=1)

    def _segment(self, image: Tensor, region: Tensor | None) -> Any:
        # A net moves its own tiles, so that a large picture need not fit on the device.
        return self.segmenter(image.to(self.device) if self.name == "probe" else image, region)
