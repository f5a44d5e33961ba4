"""The paper's vessel detector, with learnable probes."""

import math

import torch
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from .. import lip, nn, probes
from .._checks import integer

_SIDE_OUTLIERS = 0.2


class MorphologicalNet(Module):
    """Banks of bump detectors that start as the fixed vessel probes, and no convolution.

    The channels are blended into one grey image, which starts as the luminance. Each width has a
    ``BumpDetector`` in ``detectors``, with a probe per orientation. The logit falls linearly with a
    soft minimum of all their responses, so it does not change with exposure.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, 1, H, W)``.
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
            "orientations": integer(orientations, "orientations", 1),
        }
        self.detectors = ModuleList(self._detector(width, orientations) for width in widths)
        shares = lip.luminance(torch.eye(3), 0) if in_channels == 3 else torch.ones(in_channels)
        self.blend = Parameter(shares.log())
        # The soft minimum's temperature in units of density, and the logit's slope and offset.
        self.log_temperature = Parameter(torch.tensor(math.log(0.02)))
        self.log_gain = Parameter(torch.tensor(math.log(60.0)))
        self.level = Parameter(torch.tensor(0.16))

    @staticmethod
    def _detector(width: int, orientations: int) -> nn.BumpDetector:
        turned = [probes.vessel(width, 360 * n / orientations) for n in range(orientations)]
        left, centre, right = (torch.stack(part)[:, None] for part in zip(*turned, strict=True))
        # A layer has one rank, so it is that of a typical side.
        points = left.isfinite().sum().item() / orientations
        k = probes._round(_SIDE_OUTLIERS * points) + 1
        return nn.BumpDetector.from_probe(left, centre, right, k=k, padding_mode="replicate")

    def forward(self, image: Tensor) -> Tensor:
        if image.dim() != 4 or image.shape[1] != self.in_channels:
            shape = tuple(image.shape)
            raise ValueError(f"image must be (N, {self.in_channels}, H, W), got {shape}")
        shares = self.blend.softmax(0).view(-1, 1, 1)
        f = (lip.from_image(image) * shares).sum(1, keepdim=True).clamp(max=256)
        temperature = self.log_temperature.exp()
        softened = [
            (detector(f) / (-256 * temperature)).logsumexp(1, keepdim=True)
            for detector in self.detectors
        ]
        lowest = -temperature * torch.cat(softened, 1).logsumexp(1, keepdim=True)
        return (self.level - lowest) * self.log_gain.exp()
