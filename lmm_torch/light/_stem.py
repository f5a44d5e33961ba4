"""A first layer that exposure cannot reach."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import (
    AdaptiveAvgPool2d,
    BatchNorm2d,
    Conv2d,
    Identity,
    Module,
    ModuleList,
    Sequential,
)

from .. import lip, nn, probes
from .._checks import integer, per_axis
from .._images import check_batch, grey_of
from .._kernels import isomorphism
from .._kernels.dispatch import modes
from . import _stem_inference
from ._density import M
from ._estimators import MEDIAN_SIDE

# Residues are divided by this many grey levels, a usual contrast, and compressed beyond it.
_CONTRAST = 16.0
# Regions differ by about this much in xi-space.
_TONE = 160.0


def _gain(residues: Tensor, unit: float = 1) -> Tensor:
    floor = residues.new_full((), (_CONTRAST / unit) ** 2)
    return torch.addcmul(floor, residues, residues, value=1 / 16).rsqrt_()


class _Compress(torch.autograd.Function):
    """``x * _gain(x)``. Autograd's own dozen passes over it would outlast the morphology."""

    @staticmethod
    def forward(ctx: Any, residues: Tensor) -> Tensor:
        ctx.save_for_backward(residues)
        return _gain(residues).mul_(residues)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        gain = _gain(*ctx.saved_tensors)
        if torch.is_grad_enabled() or not modes.is_eager(grad):
            return gain**3 * grad * _CONTRAST**2
        return torch.addcmul(grad.new_zeros(()), gain.pow_(3), grad, value=_CONTRAST**2, out=gain)


class InvariantStem(Module):
    """Turns an image into features that do not change under ``f (+) c``, borders included.

    Each channel, and the luminance if there are several, gives a top-hat, a bottom-hat, and its
    LIP difference from one median filter per rate. All probes start flat.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to
    ``(N, out_channels, H, W)``.

    Source: the residues are those of equations 18 and 40 of Noyel, arXiv:2309.02007.

    Args:
        in_channels: the channels of the image.
        out_channels: mix and normalise the features to this many, as a backbone expects. With None
            they are returned as they are, and the attribute ``out_channels`` counts them.
        radius: of the hats' disc, which must be wider than the details that matter.
        rates: the spacing of each median filter's 5x5 points.
        learnable: whether the probes train.
        regional: add each channel's LIP difference from its mean over the image. That keeps the
            tone and colour of wide regions, which scenes need and thin structures do not.

    Examples:
        >>> light.InvariantStem(3, 8)(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 8, 20, 30])
    """

    level: Module | None

    def __init__(
        self,
        in_channels: int = 3,
        out_channels: int | None = None,
        radius: int = 7,
        rates: tuple[int, ...] = (3, 8),
        learnable: bool = True,
        regional: bool = False,
    ) -> None:
        super().__init__()
        self.in_channels = integer(in_channels, "in_channels", 1)
        planes = in_channels + 1 if in_channels > 1 else 1
        disc = probes.disc(integer(radius, "radius", 1))
        grid = probes.box(MEDIAN_SIDE)
        shared: dict[str, Any] = {
            "M": M,
            "channels": planes,
            "learnable": learnable,
            "dtype": torch.get_default_dtype(),
        }
        self.top_hat = nn.TopHat.from_probe(disc, **shared)
        self.bottom_hat = nn.BottomHat.from_probe(disc, **shared)
        self.medians = ModuleList(
            nn.RankMin.from_probe(
                grid,
                k=MEDIAN_SIDE**2 // 2 + 1,
                dilation_rate=rate,
                padding_mode="reflect",
                **shared,
            )
            for rate in rates
        )
        self.level = AdaptiveAvgPool2d(1) if regional else None
        features = planes * (2 + len(rates))
        if regional:
            features += in_channels
        self.out_channels = features
        self.mix: Module = Identity()
        if out_channels is not None:
            self.out_channels = integer(out_channels, "out_channels", 1)
            self.mix = Sequential(
                Conv2d(features, out_channels, 1, bias=False), BatchNorm2d(out_channels)
            )

    @property
    def reach(self) -> int:
        """How many pixels away an output looks, the image's mean aside."""
        rates = [max(per_axis(m.dilation_rate, "rate", 2, 1)) for m in self.medians]
        return max([self.top_hat.kernel_size[0] - 1, *(MEDIAN_SIDE // 2 * n for n in rates)])

    def _features(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The compressed residues, and the planes that they came from in xi-space."""
        f = lip.from_image(image).contiguous()
        if self.in_channels > 1:
            f = torch.cat([f, grey_of(f).clamp(max=M)], 1)
        u = isomorphism.xi(f, M)
        hats = torch.cat([self.top_hat.in_xi_space(u), self.bottom_hat.in_xi_space(u)], 1)
        medians: list[Any] = list(self.medians)
        differences = [u - median.in_xi_space(u) for median in medians]
        residues = torch.cat([isomorphism.xi_inverse(hats, M), *differences], 1)
        if modes.is_eager(residues):
            return _Compress.apply(residues), u
        return residues * _gain(residues), u

    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        layers: list[Any] = [self.top_hat, self.bottom_hat, *self.medians]
        if _stem_inference.suits(image, layers):
            planes = _stem_inference.log_light(image)
            features = _stem_inference.residues(planes, layers)
            features.mul_(_gain(features, M))
            tone = _TONE / -M
        else:
            features, planes = self._features(image)
            tone = _TONE
        if self.level is not None:
            colours = planes[:, : self.in_channels]
            features = torch.cat([features, (colours - self.level(colours)) / tone], 1)
        return self.mix(features.to(self.top_hat.weight.dtype))
