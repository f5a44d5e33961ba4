"""A front and a stem that neither exposure nor contrast can reach."""

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Identity, Module, Parameter

from .._checks import check_fractions, integer
from .._images import cell_means, check_batch, grey_of
from .._public import public
from ..nn import PictureStatistic
from . import _estimators
from ._denoise import Denoise
from ._density import to_density
from ._estimators import (
    CELL,
    above_floor,
    cell_contrasts,
    details_of,
    less_its_mean,
    usual_contrast,
    usual_level,
)
from ._lines import LineOpening, ridges

# The fraction of the local light that is removed, and the sigma of the blur that finds it.
_LOCAL = 0.3
_LIGHT_CELL = 16
# The tone curve's slope and offset, which give a usual scene the contrast of a photograph.
_SLOPE = 0.3
_OFFSET = -0.3
# Lines above this many mean contrasts are strengthened, by this many times their excess.
_FAINTEST_LINE = 0.7
_EMPHASIS = 2.0


class ContrastFront(Module):
    """Returns a picture at one exposure and one contrast, which an ImageNet encoder still knows.

    It takes out the noise and each channel's usual density, and divides by the mean contrast of the
    details. Long thin structures, which an opening by lines tells from grain, are strengthened. An
    S-shaped curve brings the result into ``(0, 1)``.

    The law: with ``denoise=False`` and ``floor=0``, ``(a (x) f) (+) c`` gives the output of ``f``,
    for any ``a > 0`` and any ``c`` per channel. With the defaults that is exact for one ``c``, and
    holds for ``a`` as far as the contrast is well above the floor and the noise.

    Shapes: an image ``(N, channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to floats of
    that shape.

    Args:
        channels: those of the image.
        denoise: whether ``Denoise`` goes first.
        floor: the least contrast to divide by, as a density.
        learnable: whether the lines' probes and the curve train.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> front, image = light.ContrastFront(denoise=False, floor=0), torch.rand(1, 3, 20, 30)
        >>> harder = lip.to_image(lip.scale(lip.from_image(0.5 + image / 2), 2), torch.float32)
        >>> torch.allclose(front(harder), front(0.5 + image / 2), atol=1e-3)
        True
    """

    multiple = Denoise.multiple
    reach = Denoise.reach + _estimators.REACH + LineOpening.reach

    def __init__(
        self, channels: int = 3, denoise: bool = True, floor: float = 0.01, learnable: bool = False
    ) -> None:
        super().__init__()
        check_fractions(floor=floor)
        self.in_channels = integer(channels, "channels", 1)
        self.floor = floor
        self.config = {
            "channels": channels,
            "denoise": denoise,
            "floor": floor,
            "learnable": learnable,
        }
        self.denoise = Denoise() if denoise else Identity()
        self.contrast = PictureStatistic(usual_contrast)
        self.level = PictureStatistic(usual_level)
        self.lines = LineOpening(learnable)
        self.tone = Parameter(torch.tensor([_LOCAL, _EMPHASIS, _SLOPE, _OFFSET]), learnable)

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        local, emphasis, slope, offset = self.tone
        density = to_density(self.denoise(image))
        grey = grey_of(density)
        details = details_of(grey)
        unit = above_floor(self.contrast(cell_contrasts(details)), self.floor)

        lines = torch.minimum(self.lines(details / unit), ridges(grey) / unit)
        dark, bright = (lines - _FAINTEST_LINE).relu().split(1, 1)
        relative = density / unit
        relative = relative - self.level(cell_means(relative, CELL))
        luma = grey_of(relative)
        light = luma - less_its_mean(luma, _LIGHT_CELL)
        evened = relative - local * light + emphasis * (dark - bright)
        return (offset - slope * evened).sigmoid().to(self.tone.dtype)


class ContrastStem(Module):
    """Turns an image into features that neither ``f (+) c`` nor ``a (x) f`` changes.

    It takes out the noise, and divides the densities' details by their mean contrast. The features
    are fine and wider details of the luma, those of the wider ones that are long and dark or long
    and bright, and the colours. ``ContrastFront`` states the law, which is the same.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to
    ``(N, out_channels, H, W)``, where the attribute ``out_channels`` is ``in_channels + 4``, and
    one more with ``regional``.

    Args:
        in_channels: the channels of the image.
        denoise: whether ``Denoise`` goes first.
        floor: as in ``ContrastFront``.
        learnable: whether the lines' probes train.
        regional: keep the tone and colour of wide regions, which scenes need.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> light.ContrastStem()(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 7, 20, 30])
    """

    multiple = Denoise.multiple
    reach = Denoise.reach + _estimators.REACH + LineOpening.reach

    def __init__(
        self,
        in_channels: int = 3,
        denoise: bool = True,
        floor: float = 0.01,
        learnable: bool = False,
        regional: bool = False,
    ) -> None:
        super().__init__()
        check_fractions(floor=floor)
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.floor = floor
        self.regional = regional
        self.config = {
            "in_channels": in_channels,
            "denoise": denoise,
            "floor": floor,
            "learnable": learnable,
            "regional": regional,
        }
        self.denoise = Denoise() if denoise else Identity()
        self.mean = AdaptiveAvgPool2d(1)
        self.contrast = PictureStatistic(usual_contrast)
        self.lines = LineOpening(learnable)
        self.out_channels = 4 + in_channels
        if regional:
            self.out_channels += 1

    @public()
    def forward(self, image: Tensor) -> Tensor:
        check_batch(image, self.in_channels)
        density = to_density(self.denoise(image))
        density = density - self.mean(density)
        grey = grey_of(density)
        details = details_of(grey)
        unit = above_floor(self.contrast(cell_contrasts(details)), self.floor)
        details = details / unit
        fine = less_its_mean(grey, 2)
        fine = fine / above_floor(self.contrast(cell_contrasts(fine)), self.floor)
        colours = (density - grey) / unit
        # The divisors bring each feature to a size of about 1.
        features = [fine / 2, details / 2, self.lines(details)]
        if self.regional:
            features += [colours / 2, grey / (8 * unit)]
        else:
            features.append(less_its_mean(colours, 16) / 2)
        return torch.cat(features, 1).to(self.lines.erosion.weight.dtype)
