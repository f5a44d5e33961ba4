"""Probes with few parameters, through ``torch.nn.utils.parametrize``.

Each function changes a layer in place and returns it. The few parameters are then
``layer.parametrizations.weight.original``, in the units of ``weight``. Offsets are measured in
half-sides of the kernel.
"""

import math
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.utils import parametrize

from .._checks import integer
from ._bank import check_support, unit_offsets
from ._base import Morphology
from ._layers import BumpDetector

__all__ = ["oriented_ridge", "paraboloid"]

_Layer = TypeVar("_Layer", bound=Morphology)


class _Paraboloid(Module):
    def __init__(self, kernel_size: tuple[int, ...]) -> None:
        super().__init__()
        self.kernel_size = kernel_size

    def _basis(self, like: Tensor) -> Tensor:
        squares = unit_offsets(self.kernel_size, like.device).square().flatten(1)
        return torch.cat([torch.ones_like(squares[:1]), -squares]).to(like.dtype)

    def forward(self, shape: Tensor) -> Tensor:
        # A matrix product would be cast down by autocast.
        return (shape[..., None] * self._basis(shape)).sum(-2).unflatten(-1, self.kernel_size)

    def right_inverse(self, weight: Tensor) -> Tensor:
        heights = weight.flatten(-len(self.kernel_size))
        heights = heights.to(torch.promote_types(weight.dtype, torch.float32))
        return (heights @ self._basis(heights).pinverse()).to(weight.dtype)


class _OrientedRidge(Module):
    def __init__(self, kernel_size: tuple[int, ...], orientations: int, first: Tensor) -> None:
        super().__init__()
        self.kernel_size = kernel_size
        self.orientations = orientations
        self.first: Tensor | None = first

    def forward(self, shape: Tensor) -> Tensor:
        height, log_width, droop, angle = shape[..., None, :, :, None, None].unbind(-3)
        turns = torch.arange(self.orientations, device=shape.device, dtype=shape.dtype)
        angle = angle + turns.view(-1, 1, 1, 1) * (math.pi / self.orientations)
        y, x = unit_offsets(self.kernel_size, shape.device).to(shape.dtype)
        along = x * angle.cos() + y * angle.sin()
        across = y * angle.cos() - x * angle.sin()
        profile = (-0.5 * (across / log_width.exp()).square()).exp()
        return (height * (profile - 1) - droop * along.square()).flatten(-5, -4)

    def right_inverse(self, weight: Tensor) -> Tensor:
        first = self.first
        self.first = None
        if first is None:
            raise RuntimeError("a ridge's weight cannot be assigned; set its four parameters")
        return first


def _turned_support(support: Tensor, angles: Tensor) -> Tensor:
    """``(..., out, in, H, W)``, with an angle for each output. Points that leave the box go."""
    height, width = support.shape[-2:]
    y = torch.arange(height, device=support.device)[:, None] - height // 2
    x = torch.arange(width, device=support.device) - width // 2
    cos, sin = (part.view(-1, 1, 1, 1) for part in (angles.cos(), angles.sin()))
    columns = (x * cos + y * sin).round().long() + width // 2
    rows = (y * cos - x * sin).round().long() + height // 2
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    places = (inside * (rows * width + columns)).expand_as(support).flatten(-2)
    return support.flatten(-2).gather(-1, places).view_as(support) & inside


def paraboloid(layer: _Layer) -> _Layer:
    """Make each probe ``top - sum(curvature * offset**2)``, starting from the nearest such shape.

    The parameters are ``(out, in // groups, 1 + axes)``: the top, then a curvature per axis.

    Examples:
        >>> layer = nn.parametrizations.paraboloid(nn.Dilation(1, 1, 9))
        >>> sum(p.numel() for p in layer.parameters())
        3
    """
    parametrize.register_parametrization(layer, "weight", _Paraboloid(layer.kernel_size))
    return layer


def oriented_ridge(
    layer: _Layer, orientations: int, height: float = 0.1, width: float = 0.3
) -> _Layer:
    """Make each run of ``orientations`` output channels one 2-D ridge, turned through 180 degrees.

    The parameters are ``(out // orientations, in // groups, 4)``: the height of a Gaussian section,
    the logarithm of its sigma, the droop at the ridge's ends, and the first angle in radians.
    A support that is not the whole box is turned too, once, to the angles that the copies start at.

    Args:
        layer: a 2-D layer.
        orientations: how many turned copies each ridge has.
        height: its first height, as a density.
        width: its first sigma, in half-sides.

    Examples:
        >>> layer = nn.parametrizations.oriented_ridge(nn.TopHat(1, 8, 9), orientations=8)
        >>> sum(p.numel() for p in layer.parameters())
        4
    """
    orientations = integer(orientations, "orientations", 1)
    if len(layer.kernel_size) != 2 or layer.out_channels % orientations or not width > 0:
        raise ValueError(
            "a ridge needs a 2-D layer, orientations that divide out_channels, and width > 0; "
            f"got {layer}, orientations={orientations}, width={width}"
        )
    *parts, outputs, depth, _, _ = layer.weight.shape
    first = layer.weight.new_tensor([height, math.log(width), 0, 0])
    first = first.repeat(*parts, outputs // orientations, depth, 1)
    # Equal ridges would stay equal.
    first[..., 1] += 0.1 * torch.randn_like(first[..., 1])
    if isinstance(layer, BumpDetector):
        first[..., 3] = math.pi / 2  # Its three parts are columns, and the ridge runs along them.
    if not layer.support.all():
        turns = torch.arange(outputs, device=layer.support.device) % orientations
        turned = _turned_support(layer.support, turns * (math.pi / orientations))
        is_box = layer.support.flatten(-2).all(-1)[..., None, None]
        check_support(turned | is_box, turned.shape, layer._ranks(), outputs)
        layer.support = layer._first_support = turned | is_box
    ridge = _OrientedRidge(layer.kernel_size, orientations, first)
    parametrize.register_parametrization(layer, "weight", ridge)
    return layer
