"""The paper's vessel detector, with learnable probes."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import ModuleList, Parameter

from .. import lip, nn, probes
from .._checks import check_orientations, integer
from .._images import check_batch
from .._operands import round_half_away
from .._public import public
from ._net import Net, register

_SIDE_OUTLIERS = 0.2


def _placing() -> dict[str, Any]:
    """Probes are drawn on the CPU, where their points can be counted."""
    device = torch.get_default_device()
    dtype = torch.get_default_dtype()
    return {"M": 256, "padding_mode": "replicate", "device": device, "dtype": dtype}


@register
class MorphologicalNet(Net):
    """Banks of bump detectors that start as the fixed vessel probes, and no convolution.

    The channels are blended into one grey image, which starts as the luminance, and a soft 3x3
    dilation calms its noise. Each width has a ``BumpDetector`` in ``detectors``, with a probe per
    orientation. A soft minimum of their responses is the evidence, which exposure does not change.
    The logit weighs it against its own dilation, erosion and wide median.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, 1, H, W)``.

    Source: its detectors are those of equations 42 to 46 of Noyel, arXiv:2309.02007.

    Args:
        in_channels: those of the image.
        widths: of the vessel probes, in pixels.
        orientations: how many angles share the full turn.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> models.MorphologicalNet(widths=(5,), orientations=4)(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 1, 20, 30])
    """

    def __init__(
        self, in_channels: int = 3, widths: tuple[int, ...] = (11, 8, 6), orientations: int = 18
    ) -> None:
        super().__init__()
        self.in_channels = integer(in_channels, "in_channels", 1)
        if not widths:
            raise ValueError("widths must hold at least one width")
        self.config = {
            "in_channels": in_channels,
            "widths": list(widths),
            "orientations": check_orientations(orientations),
        }
        mix = lip.luminance(torch.eye(3), 0) if in_channels == 3 else torch.ones(in_channels)
        self.blend = Parameter(mix.log())
        peak = probes.paraboloid(1.5, curvature=200, top=-20, device="cpu")
        self.denoise = nn.Dilation.from_probe(peak, temperature=60.0, **_placing())
        self.detectors = ModuleList(self._detector(width, orientations) for width in widths)
        # Per width, in units of density: the soft minimum's temperature, slope and zero.
        per_width = torch.ones(len(widths), 1, 1)
        self.log_temperature = Parameter(per_width * math.log(0.015))
        self.log_gain = Parameter(per_width * math.log(60.0))
        self.level = Parameter(per_width * 0.12)
        classical: dict[str, Any] = {"M": math.inf, "padding_mode": "reflect", "init": "flat"}
        self.context = ModuleList(
            [
                nn.Dilation(1, 1, 5, **classical),
                nn.Erosion(1, 1, 3, **classical),
                nn.RankMax(1, 1, 7, k=20, dilation_rate=5, **classical),
            ]
        )
        self.mix = Parameter(torch.tensor([1.3, -0.3, 0.0, -0.3]).view(-1, 1, 1))
        self.bias = Parameter(torch.tensor(-1.0))

    @staticmethod
    def _detector(width: int, orientations: int) -> nn.BumpDetector:
        turned = [
            probes.vessel(width, 360 * n / orientations, device="cpu") for n in range(orientations)
        ]
        left, centre, right = (torch.stack(part)[:, None] for part in zip(*turned, strict=True))
        # A layer has one rank, so it is that of a typical side.
        points = left.isfinite().sum().item() / orientations
        k = round_half_away(_SIDE_OUTLIERS * points) + 1
        return nn.BumpDetector.from_probe(left, centre, right, k=k, **_placing())

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        mix = self.blend.softmax(0).view(-1, 1, 1)
        f = self.denoise((lip.from_image(image) * mix).sum(1, keepdim=True).clamp(max=256))
        lowest = [
            (detector(f) / (-256 * t)).logsumexp(1, keepdim=True) * -t
            for detector, t in zip(self.detectors, self.log_temperature.exp(), strict=True)
        ]
        evidence = ((self.level - torch.cat(lowest, 1)) * self.log_gain.exp()).logsumexp(1, True)
        views = torch.cat([evidence, *(layer(evidence) for layer in self.context)], 1)
        return (views * self.mix).sum(1, keepdim=True) + self.bias
