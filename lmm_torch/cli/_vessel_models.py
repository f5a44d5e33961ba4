"""The models for retinal vessels, which ``--model`` knows by name."""

import warnings
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from .. import vessels
from .._kernels.dispatch.modes import cpu_has_bfloat16
from .._operands.images import intensities
from .._released import SHIPPED_NETS
from ._chosen import Chosen
from ._models import VESSEL_MODELS

_HALF_TURN = [(), (-2, -1)]


def _is_grey(image: Tensor) -> bool:
    """JPEG leaves a trace of colour in a grey picture."""
    some = intensities(image[:, ::4, ::4])
    return bool((some.amax(0) - some.amin(0)).sum() <= 0.03 * some.amax(0).sum())


class VesselModel(Chosen):
    in_bfloat16 = False

    def _load(self, arguments: Namespace) -> Any:
        self.description = f" ({VESSEL_MODELS[SHIPPED_NETS.get(self.name, self.name)]})"
        segmenter: Any
        if self.name == "probe":
            self.framing = vessels.FundusFraming()
            segmenter = vessels.ProbeSegmenter(fov_diameter=arguments.diameter)
        else:
            segmenter = super()._load(arguments)
        # On its validation images this costs the fundus net less than 0.001 of F1 and of AUC.
        if SHIPPED_NETS.get(self.name, self.name) == "fundus" and not arguments.all_flips:
            segmenter.flips = segmenter.flips and _HALF_TURN
            self.in_bfloat16 = self.device.type == "cpu" and cpu_has_bfloat16()
        self.classes = None  # They meet labels of any spelling.
        return segmenter

    def check(self, image: Tensor, region: Tensor | None) -> None:
        # An angiogram is grey. In a hazy or dark photograph, other things pass for bright lines.
        if (self.invert or _is_grey(image)) and vessels.are_bright(image, region) != self.invert:
            advice = "dark; leave out --invert" if self.invert else "bright; add --invert"
            warnings.warn(f"its vessels seem to be {advice}", stacklevel=1)

    def _segment(self, image: Tensor, region: Tensor | None) -> Any:
        # A net moves its own tiles, so that a large picture need not fit on the device.
        with torch.autocast("cpu", enabled=self.in_bfloat16):
            return self.segmenter(image.to(self.device) if self.name == "probe" else image, region)
