"""A small net that dilates on positions and orientations."""

import functools
import itertools
import math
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
from torch.nn.functional import interpolate

from .. import functional as F
from .. import nn, probes
from .._checks import integer
from .._images import check_batch, enlarged, pad_to_multiple, pooled, smoothed
from .._public import public
from ..light import to_density
from ..light._estimators import MEDIAN_SIDE, median_contrast
from ..nn._bank import unit_offsets
from ._net import RARE, FewLabelNet, first_blend, register

_MOST_LEVELS = 6
# Residues are measured in this many usual contrasts, and in no less than this density.
_CONTRASTS = 5
_FLOOR = 0.005
_BATCHES_REMEMBERED = 200
# The blend learns this much slower, or it wanders off to the noisier channels.
_BLEND_RATE = 0.2
# A tone of this density is a feature of about 1.
_TONE = 1 / 3
# From each of these widths on, the net sees the picture halved once more.
_HALVING_WIDTHS = (4.5, 32.0)
_WIDEST_RATE = 16
# Beyond this width, an object is a region, which its own tone may tell best.
_WIDEST_OBJECT = 128
_KERNEL_SIZE = 5


class _Floor(Module):
    """Puts a floor under a variance, so that noise in an empty image is not amplified.

    The floor is a share of the usual variance in training.
    """

    logs: Tensor
    batches: Tensor

    def __init__(self, channels: int, share: float) -> None:
        super().__init__()
        self.share = share
        self.register_buffer("logs", torch.full((channels, 1, 1), 2 * math.log(_FLOOR)))
        self.register_buffer("batches", torch.zeros(()))

    def forward(self, variances: Tensor) -> Tensor:
        if self.training and len(variances):
            self.batches.add_(1).clamp_(max=_BATCHES_REMEMBERED)
            self.logs.add_((variances.detach().log().mean(0) - self.logs) / self.batches)
        return variances + self.share * self.logs.exp()


class _Stem(Module):
    """A pyramid of densities minus their median, each level over its usual contrast.

    Exposure adds a constant to the densities, which the median takes away.
    """

    def __init__(self, in_channels: int, levels: int) -> None:
        super().__init__()
        self.levels = levels
        self.blend = Parameter(first_blend(in_channels) / _BLEND_RATE)
        self.contrast = nn.PictureStatistic(median_contrast)
        self.floor = _Floor(levels, share=1 / 16)

    def _contrasts(self, residues: Tensor, level: int) -> Tensor:
        """Those of its finest details, in cells of the coarsest level's size."""
        denoised = residues if level else smoothed(residues)
        details = (denoised - smoothed(denoised, 3)).abs()
        return pooled(details, 2 ** (self.levels - 1 - level))

    def _units(self, pyramid: list[Tensor]) -> Tensor:
        cells = [self._contrasts(each.detach(), level) for level, each in enumerate(pyramid)]
        units = _CONTRASTS * self.contrast(torch.cat(cells, 1))
        return self.floor(units.square() + _FLOOR**2).sqrt()

    def forward(self, density: Tensor, rate: int) -> list[Tensor]:
        grey = (density * (_BLEND_RATE * self.blend).view(-1, 1, 1)).sum(1, keepdim=True)
        box = probes.box(MEDIAN_SIDE, device=grey.device)
        halved = pooled(smoothed(grey), 2)
        light = F.median(halved, box, M=math.inf, dilation_rate=rate, padding_mode="replicate")
        pyramid = [grey - enlarged(smoothed(light), 2, grey)]
        while len(pyramid) < self.levels:
            pyramid.append(pooled(smoothed(pyramid[-1]), 2))
        units = self._units(pyramid).split(1, 1)
        # A shadow's edge is far stronger than any object, and would swamp the statistics.
        return [torch.asinh(each / unit) for each, unit in zip(pyramid, units, strict=True)]


@torch.no_grad()
def _off_centre(layer: nn.Morphology, along: float, across: float, shift: float) -> Any:
    """Ridges beside the origin can compare a pixel with its flanks from the first step on."""
    y, x = unit_offsets(layer.kernel_size, layer.weight.device)
    draws = layer.weight.new_empty(4, len(layer.weight), 1, 1, 1).uniform_()
    falls = along * (0.2 + 0.8 * draws[0]) * (x - shift * (2 * draws[1] - 1)) ** 2
    falls += across * (0.4 + 0.6 * draws[2]) * (y - shift * (2 * draws[3] - 1)) ** 2
    layer.weight.copy_(falls.amin((2, 3), keepdim=True) - falls)
    return layer


class _Mix(torch.nn.Conv3d):
    """A 1x1x1 convolution, as the matrix product that is quicker on a CPU."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__(inputs, outputs, 1)
        torch.nn.init.normal_(self.weight, std=gain / math.sqrt(inputs))
        torch.nn.init.zeros_(self.get_parameter("bias"))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.flatten(1).expand(x.shape[0], -1, -1)
        mixed = torch.baddbmm(self.get_parameter("bias")[:, None], weight, x.flatten(2))
        return mixed.unflatten(2, x.shape[2:])


class _Block(Module):
    """A channel that is negated before a dilation is eroded, so one kind of layer does for both."""

    def __init__(self, channels: int, orientations: int, rate: int) -> None:
        super().__init__()
        self.before = _Mix(channels, channels)
        dilation = nn.OrientedDilation(channels, _KERNEL_SIZE, orientations, rate)
        self.dilation = _off_centre(dilation, along=1, across=4, shift=0.6)
        self.after = _Mix(channels, channels, gain=0.5)

    def forward(self, x: Tensor) -> Tensor:
        return (x + self.after(self.dilation(self.before(x)))).relu()


def _normalised_mix(inputs: int, outputs: int) -> Sequential:
    return Sequential(Conv2d(inputs, outputs, 1, bias=False), BatchNorm2d(outputs))


class _PictureNorm(Module):
    """``InstanceNorm2d`` for all levels, by one mean, since each costs a sweep of tiles."""

    def __init__(self, planes: list[int]) -> None:
        super().__init__()
        self.planes = planes
        self.gain = Parameter(torch.ones(sum(planes)))
        self.bias = Parameter(torch.zeros(sum(planes)))
        self.mean = AdaptiveAvgPool2d(1)
        self.floor = _Floor(sum(planes), share=1 / 3)

    def forward(self, levels: list[Tensor]) -> list[Tensor]:
        levels = [x.to(self.gain.dtype) for x in levels]
        sides = [2**n for n in reversed(range(len(levels)))]
        powers = [*levels, *(x * x for x in levels)]
        cells = torch.cat(list(map(pooled, powers, 2 * sides)), 1)
        mean, square = self.mean(cells).chunk(2, 1)
        variance = self.floor((square - mean * mean).relu() + _FLOOR**2)
        scale = self.gain.view(-1, 1, 1) * variance.rsqrt()
        shift = self.bias.view(-1, 1, 1) - mean * scale
        scales, shifts = (each.split(self.planes, 1) for each in (scale, shift))
        return list(map(torch.addcmul, shifts, levels, scales))


class _Level(Module):
    """Lifts one level of the pyramid, and filters that with the finer level's features."""

    def __init__(self, finer: int, channels: int, blocks: int, orientations: int) -> None:
        super().__init__()
        lift = nn.Lift(1, 6 if finer else 4, _KERNEL_SIZE, orientations, M=math.inf)
        self.lift = _off_centre(lift, along=1, across=8, shift=1)
        self.entry = _Mix(lift.out_channels + 1 + finer, channels)
        self.blocks = Sequential(*(_Block(channels, orientations, n + 1) for n in range(blocks)))

    def forward(self, residues: Tensor, finer: Tensor | None) -> Tensor:
        lifted = self.lift(residues)
        parts = [lifted, residues[:, :, None].expand(-1, -1, lifted.shape[2], -1, -1)]
        if finer is not None:
            parts.append(pooled(finer.flatten(1, 2), 2).unflatten(1, finer.shape[1:3]))
        return self.blocks(self.entry(torch.cat(parts, 1)))


@register
class OrientedNet(FewLabelNet):
    """A net for any subject, whose only learned filters are dilations by probes that turn.

    Its stem takes densities minus their median, at several sizes and each over its usual contrast,
    so the output does not change under ``f (+) c``. ``Lift`` turns each size to orientations, and
    ``OrientedDilation`` filters them from fine to coarse. The strongest orientations are then
    mixed, from coarse to fine. Objects from 4.5 pixels wide are seen at half the size.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``.

    Source: Smets, Portegies, Bekkers and Duits, JMIV 65, 2023, with the operators of Noyel,
    arXiv:2309.02007.

    Args:
        in_channels: those of the image.
        classes: the number of logits; 1 for two classes.
        channels: those at each size, for each orientation.
        object_width: in pixels. ``fit`` measures it for two classes, and the net then sees only
            local contrast, in one learned blend of the colours. With None it also sees each
            colour's tone, against the picture's mean.
        orientations: how many share the full turn.
        per_picture: normalise the pooled features over each picture, and not as in training. That
            finds objects which stand out less than any did there. In tiles it takes twice as long.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> net = models.OrientedNet(classes=4)
        >>> net(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 4, 20, 30])
        >>> plot.save(plot.net(net), "probes.png")
    """

    def __init__(
        self,
        in_channels: int = 3,
        classes: int = 1,
        channels: tuple[int, ...] = (6, 12, 16, 16),
        object_width: float | None = None,
        orientations: int = 8,
        per_picture: bool = True,
    ) -> None:
        super().__init__(object_width)
        self.in_channels = integer(in_channels, "in_channels", 1)
        integer(classes, "classes", 1)
        if not 2 <= len(channels) <= _MOST_LEVELS or min(channels) < 1:
            raise ValueError(
                f"channels must hold 2 to {_MOST_LEVELS} positive numbers, got {channels}"
            )
        self.config |= {
            "in_channels": in_channels,
            "classes": classes,
            "channels": list(channels),
            "orientations": orientations,
            "per_picture": per_picture,
        }
        self.stem = _Stem(in_channels, len(channels))
        self.mean = AdaptiveAvgPool2d(1)
        # The finest level is slow, and the coarsest sees far enough with one block.
        blocks = [1, *[2] * (len(channels) - 2), 1]
        shapes = zip((0, *channels), channels, blocks, strict=False)
        self.levels = ModuleList(_Level(*shape, orientations) for shape in shapes)
        self.pool = nn.OrientationPool()
        planes = [max(count, 8) for count in channels]
        pairs = zip(channels, planes, strict=True)
        mix: Any = functools.partial(Conv2d, kernel_size=1, bias=False)
        mix = mix if per_picture else _normalised_mix
        self.exits = ModuleList(mix(c + 1 + in_channels, p) for c, p in pairs)
        self.norm = _PictureNorm(planes) if per_picture else Identity()
        self.merges = ModuleList(_normalised_mix(count, count) for count in planes[1:])
        self.ups = ModuleList(Conv2d(b, a, 1) for a, b in itertools.pairwise(planes))
        self.head = Conv2d(planes[0], classes, 1)
        with torch.no_grad():
            self.head.weight *= 0.3
            self.output_bias().fill_(RARE if classes == 1 else 0)

    def output_bias(self) -> Any:
        return self.head.bias

    @property
    def _reduction(self) -> int:
        return 2 ** sum((self.object_width or 0) >= width for width in _HALVING_WIDTHS)

    @property
    def _rate(self) -> int:
        """The gap between the median's points, which must span the objects."""
        width = (self.object_width or 0) / self._reduction
        rate = round(0.3 * width)
        return min(max(rate, 3), _WIDEST_RATE)

    @property
    def multiple(self) -> int:
        return self._reduction * 2 ** (len(self.levels) - 1)

    @property
    def reach(self) -> int:
        """How many pixels away an output looks, the picture's statistics aside."""
        return 11 * self.multiple + self._reduction * (4 * self._rate + 8)

    @property
    def largest_tile(self) -> int:
        return 384 * self._reduction

    def _tones(self, density: Tensor) -> Tensor:
        if (self.object_width or math.inf) <= _WIDEST_OBJECT:
            # From a few pictures, the tone of thin objects misleads.
            return torch.zeros_like(density)
        return torch.asinh((density - self.mean(density)) / _TONE)

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        height, width = image.shape[-2:]
        density = pad_to_multiple(to_density(image).to(self.stem.blend.dtype), self.multiple)
        density = pooled(density, self._reduction)
        tones = self._tones(density)
        skips = []
        x: Any = None
        pyramid = self.stem(density, self._rate)
        for residues, level, leave in zip(pyramid, self.levels, self.exits, strict=True):
            tones = tones if x is None else pooled(tones, 2)
            x = level(residues, x)
            skips.append(leave(torch.cat([self.pool(x), residues, tones], 1)))
        skips = self.norm(skips)
        x = skips.pop().relu()
        for merge, up in zip(reversed(self.merges), reversed(self.ups), strict=True):
            x = (x + merge(x)).relu()
            x = (skips.pop() + interpolate(up(x), scale_factor=2, mode="bilinear")).relu()
        logits = interpolate(self.head(x), scale_factor=self._reduction, mode="bilinear")
        return logits[..., :height, :width]
