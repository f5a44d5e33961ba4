"""Estimate a picture's noise, and take it out before a logarithm turns it into texture."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d
from torch.nn.functional import pixel_unshuffle

from .._images import (
    batch_of,
    collapsed,
    cropped,
    grey_of,
    laplacian_pyramid,
    pad_to_multiple,
    pooled,
    smoothed,
)
from .._public import public
from ..nn import PictureStatistic
from ._density import BLACK, Correction, to_transmittance
from ._estimators import spatial_mean

BANDS = 4
BLOCK = 2**BANDS
# Variances are relative to the square of the picture's mean, so this is far below any that matters.
TINY = 1e-10
# What white noise of variance 1 leaves in the finest band, and in the next one of that.
_WHITE_IN_FINEST = 0.82
WHITE_DECAY = 0.25
# In a photograph without noise, the second band has at least this much of the finest's variance.
_CLEAN_LUMA_DECAY = 0.6
_CLEAN_CHROMA_DECAY = 0.8
# Noise that is independent in each channel is this much stronger in the luma than in the chroma.
_LUMA_PER_CHROMA = 0.6
_TRIMMINGS = 4
_HARMLESS_PADDING = 0.04
# Single pixels are sampled this far apart.
_STRIDE = 4
_SAMPLES = (BLOCK // _STRIDE) ** 2
_REWEIGHTINGS = 8
# Where pixels two apart differ by more than this many times the finest variance, it is texture.
_TEXTURE = 2.7
# Fainter grain than this is not worth looking for between the objects.
_FAINTEST_GRAIN = 0.006**2


class Bands(NamedTuple):
    """A picture over its mean, as ``hue * luma + chroma``. Each of those two is a pyramid.

    The hue is the picture's own, so a colour cast puts no detail into the chroma.
    """

    level: Tensor
    hue: Tensor
    luma: list[Tensor]
    chroma: list[Tensor]
    whole_luma: Tensor


def split(light: Tensor, mean: Callable[[Tensor], Tensor] = spatial_mean) -> Bands:
    colour = mean(light)
    level = grey_of(colour)
    hue = colour / level
    relative = pad_to_multiple(light / level, BLOCK)
    luma = grey_of(relative)
    chroma = torch.addcmul(relative, hue, luma, value=-1)
    pyramids = laplacian_pyramid(luma, BANDS), laplacian_pyramid(chroma, BANDS)
    return Bands(level, hue, *pyramids, luma)


def power_of(band: Tensor) -> Tensor:
    squares = band * band
    return squares if band.shape[1] == 1 else squares.mean(1, keepdim=True)


def _sampled_powers(luma: Tensor) -> list[Tensor]:
    """Of Immerkær's residue (1996), and of a difference. For white noise both are its variance."""
    top, middle, bottom = (luma[..., row::_STRIDE, :] for row in range(3))
    bend = top - 2 * middle + bottom
    left, centre, right = (bend[..., column::_STRIDE] for column in range(3))
    residue = (left - 2 * centre + right).square() / 36
    difference = (middle[..., ::_STRIDE] - middle[..., 2::_STRIDE]).square() / 2
    return [pixel_unshuffle(power, BLOCK // _STRIDE) for power in (residue, difference)]


def block_powers(light: Tensor, bands: Bands, luma: list[Tensor], chroma: list[Tensor]) -> Tensor:
    """For each block: whether it counts, its samples, two powers of luma and all of chroma."""
    # Clipped areas, such as a black frame, show no noise, and would hide that of the rest.
    brightest = pad_to_multiple(light.detach().amax(1, keepdim=True), BLOCK)
    is_unclipped = (brightest > 1.001 * BLACK) & (brightest < 0.999)
    counts = pooled(is_unclipped.to(light.dtype), BLOCK) > 0.5
    blocks = [counts.to(light.dtype), *_sampled_powers(bands.whole_luma)]
    for powers in (luma[:2], chroma):
        blocks += [pooled(power, BLOCK >> band) for band, power in enumerate(powers)]
    return torch.cat(blocks, 1)


def _without_padding(counts: Tensor, residues: Tensor) -> Tensor:
    """Blocks of one tone are padding if the others have grain throughout, as no drawing has."""
    grainy = (residues > TINY).to(counts.dtype).mean(1, keepdim=True)
    varied = counts * (grainy > 0)
    is_padded = spatial_mean(varied * (grainy > 0.7)) > 0.5 * spatial_mean(varied)
    matters = spatial_mean(varied) < (1 - _HARMLESS_PADDING) * spatial_mean(counts)
    return torch.where(is_padded & matters, varied, counts)


def _between_edges(samples: Tensor, weights: Tensor) -> Tensor:
    """The variance of those samples that lie on no edge, for each of their two kinds."""
    powers = samples.unflatten(1, (2, _SAMPLES))

    def mean(values: Tensor) -> Tensor:
        return (weights[:, None] * values).mean((2, 3, 4), keepdim=True)

    variance = mean((powers + 0.001 * mean(powers) + TINY).log()).exp()
    for _ in range(_REWEIGHTINGS):
        # These weights halve the variance of a normal law.
        closeness = (powers / (-2 * variance)).clamp(min=-30).exp()
        variance = 2 * mean(closeness * powers) / (mean(closeness) + TINY) + TINY
    return variance.squeeze(2)


def typical_powers(blocks: Tensor) -> Tensor:
    """Those of the quieter blocks. Noise is in all of them, and edges only in some."""
    samples = blocks[:, 1 : 1 + 2 * _SAMPLES]
    powers = blocks[:, 1 + 2 * _SAMPLES :]
    counts = _without_padding(blocks[:, :1], samples[:, :_SAMPLES])
    weights = counts / spatial_mean(counts).clamp(min=TINY)
    typical = spatial_mean(weights * powers)
    typical = spatial_mean(weights * (powers + 0.001 * typical + TINY).log()).exp()
    for _ in range(_TRIMMINGS):
        typical = spatial_mean(weights * torch.minimum(powers, 1.3 * typical))
    return torch.cat([_between_edges(samples, weights), typical + TINY], 1)


class Noise(NamedTuple):
    """Variances, each ``(N, 1, 1, 1)``."""

    # Those of white noise in the finest band.
    luma: Tensor
    chroma: Tensor
    # For each level of the chroma, that of the blotches which compression and demosaicing leave.
    blotches: list[Tensor]


def _white_part(finest: Tensor, second: Tensor, clean_decay: float) -> Tensor:
    white = (clean_decay * finest - second) / (clean_decay - WHITE_DECAY)
    return torch.minimum(white.clamp(min=0), finest)


def _in_grey(finest: Tensor, second: Tensor, residue: Tensor, difference: Tensor) -> Tensor:
    """Where objects crowd, every block holds an edge, so only single pixels show the noise."""
    by_blocks = _white_part(finest, second, _CLEAN_LUMA_DECAY)
    by_pixels = _WHITE_IN_FINEST * torch.minimum(residue, difference)
    is_white = (5 * (_TEXTURE - difference / residue)).clamp(0, 1)
    is_missed = (4 * (by_pixels / (1.25 * by_blocks + _FAINTEST_GRAIN) - 1)).clamp(0, 1)
    return torch.lerp(by_blocks, by_pixels, is_white * is_missed)


def noise_of(typical: Tensor) -> Noise:
    residue, difference, finest, second, *chroma = typical.split(1, 1)
    in_chroma = _white_part(chroma[0], chroma[1], _CLEAN_CHROMA_DECAY)

    # Fine luma may be texture. Colour tells, since noise is in the chroma too and texture is not.
    in_luma = torch.where(
        chroma[0] < 10 * TINY,
        _in_grey(finest, second, residue, difference),
        torch.minimum(finest, _LUMA_PER_CHROMA * in_chroma),
    )

    # Blotches are no stronger at a coarse scale than at a fine one. Real colours are.
    coloured = [(power - in_chroma * WHITE_DECAY**n).clamp(min=0) for n, power in enumerate(chroma)]
    blotches = [torch.minimum(power, coloured[1]) for power in coloured]
    return Noise(in_luma, in_chroma, blotches)


@public(gives_a_map=False)
def noise_level(image: Tensor) -> Tensor:
    """The deviation of the noise in the luma and in the chroma, ``(N, 2)``, where white is 1.

    It is taken from the finest details in the quieter parts of the picture. Texture is told from
    noise by its coarser details, and by having no counterpart in the chroma.

    Args:
        image: ``(N, C, H, W)`` or ``(C, H, W)``, uint8, uint16 or float in ``[0, 1]``.

    Returns:
        ``(N, 2)``: the luma, and then the chroma.

    Raises:
        ValueError: if the image has another shape, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> light.noise_level(0.5 + 0.05 * torch.randn(1, 1, 200, 200)).round(decimals=2)
        tensor([[0.0500, 0.0000]])
    """
    light = to_transmittance(batch_of(image))
    bands = split(light)
    luma = [power_of(band) for band in bands.luma]
    chroma = [power_of(band) for band in bands.chroma]
    noise = noise_of(typical_powers(block_powers(light, bands, luma, chroma)))
    variances = torch.cat([noise.luma, noise.chroma + noise.blotches[0]], 1) / _WHITE_IN_FINEST
    return (variances.sqrt() * bands.level / (1 - BLACK)).flatten(1)


# A detail is halved where its local variance is this many times that of the white noise.
_DOUBT = 1.7
# Blotches of this variance are doubted like noise. Stronger ones are far more, and fainter hardly.
_PLAIN_BLOTCHES = 0.025**2
_MOST_DOUBT = 24.0


def _shrunk(band: Tensor, power: Tensor, doubt: Tensor) -> Tensor:
    signal = smoothed(power).square() + TINY**2
    return band * (signal / (signal + doubt.square()))


class Denoise(Correction):
    """Measures a picture's noise, and keeps each detail as far as it stands out from that.

    Luma and chroma are judged apart, at each of five scales, since dark pictures are noisiest in
    their colours. Lines and edges that stand out stay, and a clean picture passes almost unchanged.
    It commutes with ``f (+) c``. Put it before ``Relight``, which would amplify the noise.

    Shapes: ``(N, C, H, W)`` or ``(C, H, W)``, uint8, uint16 or float in ``[0, 1]``, to floats in
    ``[0, 1]`` of that shape.

    Raises:
        ValueError: if the image has another shape, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> noisy = 0.5 + 0.05 * torch.randn(3, 64, 64)
        >>> bool(light.Denoise()(noisy).std() < 0.025)
        True
    """

    multiple = BLOCK
    reach = 4 * BLOCK

    def __init__(self) -> None:
        super().__init__()
        self.mean = AdaptiveAvgPool2d(1)
        self.typical = PictureStatistic(typical_powers)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {}

    def _correct(self, light: Tensor) -> Tensor:
        bands = split(light, self.mean)
        level, hue, luma, chroma, _ = bands
        luma_powers = [power_of(band) for band in luma[:-1]]
        chroma_powers = [power_of(band) for band in chroma]
        typical = self.typical(block_powers(light, bands, luma_powers, chroma_powers))
        noise = noise_of(typical)
        for band, power in enumerate(luma_powers):
            luma[band] = _shrunk(luma[band], power, _DOUBT * noise.luma * WHITE_DECAY**band)
        doubt = (noise.blotches[1] / _PLAIN_BLOTCHES).square().clamp(max=_MOST_DOUBT)
        for band, power in enumerate(chroma_powers):
            white = _DOUBT * noise.chroma * WHITE_DECAY**band
            chroma[band] = _shrunk(chroma[band], power, white + doubt * noise.blotches[band])
        relative = torch.addcmul(collapsed(chroma), hue, collapsed(luma))
        return level * cropped(relative, light)
