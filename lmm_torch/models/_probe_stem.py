"""The first layers of ``MorphologicalUNet``, which exposure cannot pass."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Module, Parameter

from .. import nn, probes
from ..light import to_density
from ..light._estimators import cell_contrasts, usual_contrast
from ..light._lines import line_bank

# Green has the least noise, and the most contrast in blood.
_BLEND = (0.2, 0.7, 0.1)
_MEDIAN_SIDE = 5
_LINE_LENGTH = 9
_ANGLES = 8
# The least contrast to divide by, as a density.
_FLOOR = 0.005
# The gap between the median's points, in pixels.
NARROWEST_RATE = 6


class ProbeStem(Module):
    """Residues of densities, each over its usual size in the picture.

    On densities a classical operator is the logarithmic one, and exposure is a constant that every
    residue cancels.
    """

    def __init__(self, in_channels: int, colours: bool) -> None:
        super().__init__()
        self.colours = colours
        self.out_channels = 5 + in_channels if colours else 5
        blend = torch.tensor(_BLEND if in_channels == 3 else [1 / in_channels] * in_channels)
        self.blend = Parameter(blend)
        shared: dict[str, Any] = {
            "M": math.inf,
            "padding_mode": "replicate",
            "device": torch.get_default_device(),
            "dtype": torch.get_default_dtype(),
        }
        bell = probes.paraboloid(2.3, 0.4, device="cpu")
        self.calm = nn.Erosion.from_probe(bell, temperature=1.0, **shared)
        self.light = nn.RankMin.from_probe(
            probes.box(_MEDIAN_SIDE, device="cpu"),
            k=_MEDIAN_SIDE**2 // 2 + 1,
            dilation_rate=NARROWEST_RATE,
            **shared,
        )
        lines = line_bank(_LINE_LENGTH, _ANGLES, "cpu")
        self.lines = nn.Erosion.from_probe(lines.repeat(2, 1, 1, 1), groups=2, **shared)
        self.mean = AdaptiveAvgPool2d(1)
        self.contrast = nn.PictureStatistic(usual_contrast)

    @property
    def reach(self) -> int:
        rate: Any = self.light.dilation_rate
        return 2 + rate * (_MEDIAN_SIDE // 2) + _LINE_LENGTH // 2

    def forward(self, image: Tensor) -> Tensor:
        density = to_density(image).to(self.blend.dtype)
        density = density - self.mean(density)
        grey = (density * self.blend.view(-1, 1, 1)).sum(1, keepdim=True)
        calm = self.calm(grey)
        residues = torch.cat([calm - self.light(calm), grey - calm, grey], 1)
        if self.colours:
            residues = torch.cat([residues, density - density.mean(1, keepdim=True)], 1)
        units = (self.contrast(cell_contrasts(residues)).square() + _FLOOR**2).sqrt()
        features = torch.asinh(residues / (2 * units))
        details = features[:, :1]
        along = self.lines(torch.cat([details, -details], 1))
        lines = along.unflatten(1, (2, _ANGLES)).max(2).values
        return torch.cat([features, lines.to(features.dtype)], 1)
