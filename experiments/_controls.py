"""Simple alternatives to our corrections, and our own with a linear filter for the morphology."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.functional import avg_pool2d, conv2d, interpolate, pad
from torchvision.transforms import v2

from lmm_torch import light, lip, models, nn
from lmm_torch._images import channels_last
from lmm_torch._kernels.turning import turn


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


class TurnedConvolution(Module):
    """In place of a ``Lift`` or an ``OrientedDilation``: a linear filter that turns, and a ReLU.

    It starts as the mean under that layer's first probe; for a ``Lift``, minus the pixel.
    """

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.lifts = isinstance(layer, nn.Lift)
        self.out_channels = layer.out_channels
        self.rate = layer.dilation_rate
        self.side = layer.kernel_size[0]
        shares = layer.probe.detach().flatten(1).softmax(1)
        shares[:, self.side**2 // 2] -= int(self.lifts)
        self.weight = Parameter(shares)
        units = torch.eye(self.side**2).view(-1, self.side, self.side)
        turned, support = turn(units, layer.support[0, 0].bool(), layer.orientations)
        self.register_buffer("turning", (turned * support).flatten(1))
        if not self.lifts:
            self.across = Parameter(layer.across.detach().softmax(1))
            same = torch.eye(layer.orientations)
            self.register_buffer("shifts", torch.stack([same.roll(n, 0) for n in (-1, 0, 1)]))

    def forward(self, x: Tensor) -> Tensor:
        bank = (self.weight @ self.turning).view(-1, 1, self.side, self.side)
        planes = x if self.lifts else channels_last(x.flatten(1, 2))
        found = conv2d(planes, bank, None, 1, "same", self.rate, planes.shape[1])
        found = found.contiguous().unflatten(1, (self.out_channels, -1))
        if not self.lifts:
            circle = torch.tensordot(self.across, self.get_buffer("shifts"), 1)
            found = (circle @ found.flatten(3)).view_as(found)
        return found.relu()


def _swap_dilations(net: Module) -> None:
    for parent in list(net.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, nn.Morphology):
                setattr(parent, name, TurnedConvolution(layer))


class ConvolutionalNet(models.OrientedNet):
    """With a convolution of the same shape in place of each learned dilation."""

    def __init__(self) -> None:
        super().__init__()
        _swap_dilations(self)


class ConvolutionalFoundationNet(models.FoundationNet):
    """The same in its branch for detail."""

    def __init__(self, classes: int = 1) -> None:
        super().__init__(classes=classes)
        _swap_dilations(self)
