"""A first layer that neither exposure nor contrast can reach."""

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Identity, Module

from .._checks import check_fractions, integer
from .._images import check_batch, grey_of
from ..nn import PictureStatistic
from . import _estimators
from ._denoise import Denoise
from ._density import to_density
from ._estimators import above_floor, cell_contrasts, details_of, less_its_mean, usual_contrast
from ._lines import LineOpening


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
        self.denoise = Denoise() if denoise else Identity()
        self.mean = AdaptiveAvgPool2d(1)
        self.contrast = PictureStatistic(usual_contrast)
        self.lines = LineOpening(learnable)
        self.out_channels = 4 + in_channels
        if regional:
            self.out_channels += 1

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
