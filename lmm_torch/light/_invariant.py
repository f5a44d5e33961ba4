"""A front and a stem that exposure cannot reach."""

import math
from collections.abc import Sequence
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
    Parameter,
    Sequential,
)
from torch.nn.functional import avg_pool2d, interpolate

from .. import _kernels, lip, nn, probes
from .._checks import check_fractions, integer, per_axis
from .._images import check_batch, grey_of, pad_to_multiple
from .._kernels import isomorphism
from .._kernels.border import Border
from .._kernels.dispatch import modes
from .._kernels.terms import Rank, Weights
from .._operands import LUMINANCE_WEIGHTS, float_dtypes, in_unit_range
from .._public import public
from ..functional._geometry import Geometry
from ._density import M, to_density
from ._estimators import MEDIAN_SIDE

# The tone curve's slope and offset, which give a usual scene the contrast of a photograph.
_SLOPE = 1.6
_OFFSET = -0.3


class InvariantFront(Module):
    """Takes the light out of a picture, and returns what an ImageNet encoder still knows.

    It LIP-subtracts each channel's mean in xi-space, which a lamp hardly moves, and then a part of
    the local light, which a median filter finds. An S-shaped curve brings the rest into ``(0, 1)``
    without clipping. The output does not change under ``f (+) c``, even with a ``c`` per channel.

    Shapes: an image ``(N, channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to floats of
    that shape.

    Args:
        channels: those of the image.
        local: the fraction of the local light that is removed; 1 flattens every wide region.
        cell: the median filter takes 5x5 squares of this many pixels across.
        learnable: whether the filter's probe, ``local`` and the curve train.

    Examples:
        >>> front, image = light.InvariantFront(), torch.rand(1, 3, 20, 30)
        >>> darker = lip.to_image(lip.add(lip.from_image(0.5 + image / 2), 128), torch.float32)
        >>> torch.allclose(front(darker), front(0.5 + image / 2), atol=1e-4)
        True
    """

    def __init__(
        self, channels: int = 3, local: float = 0.3, cell: int = 8, learnable: bool = False
    ) -> None:
        super().__init__()
        check_fractions(local=local)
        self.in_channels = integer(channels, "channels", 1)
        self.multiple = integer(cell, "cell", 1)
        self.config = {"channels": channels, "local": local, "cell": cell, "learnable": learnable}
        self.mean = AdaptiveAvgPool2d(1)
        # In xi-space, a classical filter is the logarithmic one.
        self.light = nn.RankMin.from_probe(
            probes.box(MEDIAN_SIDE),
            k=MEDIAN_SIDE**2 // 2 + 1,
            M=math.inf,
            padding_mode="replicate",
            learnable=learnable,
            dtype=torch.get_default_dtype(),
        )
        self.tone = Parameter(torch.tensor([local, _SLOPE, _OFFSET]), learnable)

    def _local_light(self, density: Tensor) -> Tensor:
        height, width = density.shape[-2:]
        cell = self.multiple
        grey = density.mean(1, keepdim=True)
        grey = pad_to_multiple(grey, cell)
        coarse = self.light(avg_pool2d(grey, cell)).to(grey.dtype)
        return interpolate(coarse, grey.shape[-2:], mode="bilinear")[..., :height, :width]

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        local, contrast, offset = self.tone
        density = to_density(image)
        density = density - self.mean(density)
        density = density - local * self._local_light(density)
        return (offset - contrast * density).sigmoid().to(self.tone.dtype)


# Each layer would enter xi-space and leave it again. Here all work on one logarithm of the light,
# which is minus the density, so their weights are the heights and erosions become dilations.
_M = 256
_FIRST = Rank()


def suits(image: Tensor, layers: Sequence[nn.Morphology]) -> bool:
    """Whether the layers are as the stem built them, with nothing to learn or to record."""
    if not modes.is_eager(image) or not image.numel() or len(layers) < 2:
        return False
    kinds = [nn.TopHat, nn.BottomHat, *[nn.RankMin] * (len(layers) - 2)]
    learns = image.requires_grad or any(layer.weight.requires_grad for layer in layers)
    return not (learns and torch.is_grad_enabled()) and all(
        type(layer) is kind
        and (layer.M, layer.temperature, layer.gate, layer.origin) == (_M, 0, None, None)
        and layer.padding_mode == ("reflect" if kind is nn.RankMin else "ignore")
        and (layer.weight.dtype, layer.weight.device) == (float_dtypes(image)[1], image.device)
        and modes.is_eager(layer.weight)
        and not modes.has_forward_hooks(layer)
        for layer, kind in zip(layers, kinds, strict=True)
    )


def log_light(image: Tensor) -> Tensor:
    """Of each channel, and of the luminance if there are several."""
    if image.is_floating_point():
        x = in_unit_range(image)
        offset = 1 / _M
        slope = 1 - 1 / _M
    else:
        x = lip.from_image(image)
        offset = 1
        slope = -1 / _M
    channels = x.shape[1]
    planes = channels + 1 if channels > 1 else 1
    light = x.new_empty((len(x), planes, *x.shape[2:]))
    torch.add(x.new_full((), offset), x, alpha=slope, out=light[:, :channels])
    if channels == 3:
        red, green, blue, grey = light.unbind(1)
        weights = LUMINANCE_WEIGHTS
        torch.lerp(red, green, weights[1] / (weights[0] + weights[1]), out=grey)
        grey.lerp_(blue, weights[2])
    elif channels > 1:
        torch.mean(light[:, :channels], 1, out=light[:, -1])
    return light.log_()


def _slide(layer: nn.Morphology, v: Tensor, sign: int, rank: Rank = _FIRST) -> Tensor:
    """``sign`` 1 is the layer's erosion, and -1 its dilation."""
    shape = (len(layer.weight), 1, 1, *layer.kernel_size)
    weights = Weights(layer.weight.detach(), layer.support, shape, math.inf, sign < 0)
    geometry = Geometry(2, None, "same", layer.padding_mode, 1, layer.dilation_rate)
    window = geometry.window(v, layer.weight, sign < 0, True)
    v, window = Border(layer.padding_mode).extend(v, window)
    found = _kernels.select_weights(v, weights, window, rank, sign, False)
    return found[0] if found else _kernels.select(v, weights.bank(), window, rank, sign)


def residues(v: Tensor, layers: Sequence[Any]) -> Tensor:
    """The top-hats, the bottom-hats and the differences from the medians, in units of ``M``."""
    top, bottom, *medians = layers
    v = v[:, :, None]
    found = v.new_empty((len(v), len(layers), *v.shape[1:]))
    torch.sub(v, _slide(top, _slide(top, v, 1), -1), out=found[:, 0])
    torch.sub(_slide(bottom, _slide(bottom, v, -1), 1), v, out=found[:, 1])
    found[:, :2].expm1_().neg_()
    for n, median in enumerate(medians, 2):
        torch.sub(_slide(median, v, 1, Rank(median.k)), v, out=found[:, n])
    return found.flatten(1, 3)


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
    @public()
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
        self.config = {
            "in_channels": in_channels,
            "out_channels": out_channels,
            "radius": radius,
            "rates": list(rates),
            "learnable": learnable,
            "regional": regional,
        }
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

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        layers: list[Any] = [self.top_hat, self.bottom_hat, *self.medians]
        if suits(image, layers):
            planes = log_light(image)
            features = residues(planes, layers)
            features.mul_(_gain(features, M))
            tone = _TONE / -M
        else:
            features, planes = self._features(image)
            tone = _TONE
        if self.level is not None:
            colours = planes[:, : self.in_channels]
            features = torch.cat([features, (colours - self.level(colours)) / tone], 1)
        return self.mix(features.to(self.top_hat.weight.dtype))
