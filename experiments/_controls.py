"""Simple alternatives to our corrections, and our own with a linear filter for the morphology."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import avg_pool2d, conv2d, interpolate, pad
from torchvision.transforms import v2

from lmm_torch import light, lip, models, nn


class Gain(Module):
    """One factor, to a mean brightness; by default that of ImageNet."""

    def __init__(self, level: float = 0.45) -> None:
        super().__init__()
        self.level = level

    def forward(self, image: Tensor) -> Tensor:
        mean = image.mean((1, 2, 3), keepdim=True).clamp(min=1e-3)
        return (image * self.level / mean).clamp(max=1)


class GreyGain(Gain):
    def forward(self, image: Tensor) -> Tensor:
        return super().forward(lip.luminance(image, keepdim=True).expand_as(image))


class GreyBlurGain(GreyGain):
    def forward(self, image: Tensor) -> Tensor:
        return super().forward(v2.functional.gaussian_blur(image, [7, 7], [1.0, 1.0]))


class LineMeans(Module):
    """The best mean along the lines of an opening, in place of that opening."""

    def __init__(self, opening: Any) -> None:
        super().__init__()
        self.erosion = opening.erosion

    def forward(self, details: Tensor) -> Tensor:
        support = self.erosion.support.float()
        cells = avg_pool2d(details, 2, ceil_mode=True)
        cells = pad(torch.cat([cells, -cells], 1), (support.shape[-1] // 2,) * 4, "replicate")
        means = conv2d(cells, support / support.sum((2, 3), keepdim=True), groups=2)
        best = means.unflatten(1, (2, -1)).amax(2)
        return interpolate(best, details.shape[-2:], mode="bilinear")


class LinearFront(light.ContrastFront):
    def __init__(self) -> None:
        super().__init__()
        self.lines = LineMeans(self.lines)


class LinearDeshadow(light.Deshadow):
    def __init__(self, sigma: float) -> None:
        super().__init__()
        self.sigma = sigma

    def estimate(self, density: Tensor) -> Tensor:
        margin = round(2.5 * self.sigma)
        bell = (-0.5 * (torch.arange(-margin, margin + 1) / self.sigma) ** 2).exp()
        bell = bell / bell.sum()
        planes = pad(density.flatten(0, 1)[:, None], (margin,) * 4, "replicate")
        planes = conv2d(conv2d(planes, bell.view(1, 1, 1, -1)), bell.view(1, 1, -1, 1))
        return planes.view_as(density)


def simple_corrections(well_lit: list[Tensor]) -> dict[str, Module]:
    """The controls of every table, for a model that was trained on these pictures."""
    level = torch.stack([image.float().mean() / 255 for image in well_lit]).mean().item()
    return {
        "no correction": torch.nn.Identity(),
        "plain gain": Gain(level),
        "grey, gain": GreyGain(level),
        "grey, blur, gain": GreyBlurGain(level),
    }


def _convolution_for(layer: nn.Morphology, starts_as_mean: bool) -> Module:
    sizes = layer.in_channels, layer.out_channels, layer.kernel_size
    if isinstance(layer, nn.DilationTranspose):
        enlarge = torch.nn.ConvTranspose2d(*sizes, layer.stride, groups=layer.groups, bias=False)
        torch.nn.init.ones_(enlarge.weight)
        return enlarge
    margin = layer.dilation_rate * (layer.kernel_size[0] // 2)
    geometry = layer.stride, margin, layer.dilation_rate, layer.groups
    if not starts_as_mean:
        return torch.nn.Conv2d(*sizes, *geometry, bias=False)
    convolution = torch.nn.Conv2d(*sizes, *geometry, bias=False, padding_mode="replicate")
    weights = layer.probe.detach().flatten(1).softmax(1).view_as(convolution.weight)
    convolution.weight.data = weights.log().clamp(min=-30)
    # Weights that add up to 1 keep it invariant to exposure too.
    torch.nn.utils.parametrize.register_parametrization(convolution, "weight", _Shares())
    convolution.dilation_rate = layer.dilation_rate
    return convolution


class _Shares(Module):
    def forward(self, weight: Tensor) -> Tensor:
        return weight.flatten(1).softmax(1).view_as(weight)


class ConvolutionalUNet(models.MorphologicalUNet):
    """With a convolution of the same shape in place of each morphological layer."""

    def __init__(self) -> None:
        super().__init__()
        for parent in list(self.modules()):
            for name, layer in parent.named_children():
                if isinstance(layer, nn.Morphology):
                    setattr(parent, name, _convolution_for(layer, parent is self.stem))
