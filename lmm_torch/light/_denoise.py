"""Take out the noise that a logarithm would turn into texture."""

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d

from .._images import collapsed, cropped, smoothed
from ..nn import PictureStatistic
from ._correction import Correction
from ._noise import (
    BLOCK,
    TINY,
    WHITE_DECAY,
    block_powers,
    noise_of,
    power_of,
    split,
    typical_powers,
)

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
