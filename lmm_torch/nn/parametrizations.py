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

from .._checks import check_orientations
from .._kernels.turning import turn, turned_by
from ._bank import check_support, unit_offsets
from ._base import Morphology
from ._layers import BumpDetector

__all__ = ["oriented_ridge", "paraboloid", "turned"]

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


class _Turned(Module):
    support: Tensor

    def __init__(self, support: Tensor, orientations: int, span: float) -> None:
        super().__init__()
        self.register_buffer("support", support, persistent=False)
        self.orientations = orientations
        self.span = span

    def copies(self, first: Tensor) -> list[Tensor]:
        """The heights and the support, as the layer's bank."""
        found = turn(first, self.support > 0.5, self.orientations, self.span)
        return [each.transpose(-4, -3).flatten(-5, -4) for each in found]

    def forward(self, first: Tensor) -> Tensor:
        return self.copies(first)[0]

    def right_inverse(self, weight: Tensor) -> Tensor:
        return weight[..., :: self.orientations, :, :, :].clone()


def _turned_support(support: Tensor, orientations: int) -> Tensor:
    """``(..., out, in, H, W)``, turned as the ridges are. Points that leave the box go."""
    turned = torch.empty_like(support)
    for n in range(orientations):
        copies = support[..., n::orientations, :, :, :]
        angle = torch.full((1,), -n * math.pi / orientations, device=support.device)
        turned[..., n::orientations, :, :, :] = turned_by(copies.float(), copies, angle)[1].squeeze(
            -3
        )
    return turned


def _set_support(layer: Morphology, support: Tensor) -> None:
    check_support(support, support.shape, layer._ranks(), layer.out_channels)
    layer._first_support = support
    layer.support = support.to(layer.support.dtype).contiguous()


def paraboloid(layer: _Layer) -> _Layer:
    """Make each probe ``top - sum(curvature * offset**2)``, starting from the nearest such shape.

    The parameters are ``(out, in // groups, 1 + axes)``: the top, then a curvature per axis.

    Args:
        layer: any layer with probes.

    Returns:
        The layer, changed in place.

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

    Returns:
        The layer, changed in place.

    Raises:
        ValueError: if the layer is not 2-D, ``orientations`` does not divide its outputs, or
            ``width`` is not positive.

    Examples:
        >>> layer = nn.parametrizations.oriented_ridge(nn.TopHat(1, 8, 9), orientations=8)
        >>> sum(p.numel() for p in layer.parameters())
        4
    """
    orientations = check_orientations(orientations)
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
    support = layer.support > 0.5
    if not support.all():
        turned = _turned_support(support, orientations)
        is_box = support.flatten(-2).all(-1)[..., None, None]
        _set_support(layer, turned | is_box)
    ridge = _OrientedRidge(layer.kernel_size, orientations, first)
    parametrize.register_parametrization(layer, "weight", ridge)
    return layer


def turned(layer: _Layer, orientations: int, span: float = 360) -> _Layer:
    """Make each run of ``orientations`` output channels its first probe, in turned copies.

    The parameters are those first probes. Heights are interpolated, and the support turns too. What
    leaves the box is lost, so give a probe room to turn in.

    Args:
        layer: one with square probes of an odd side, and no gates.
        orientations: how many copies each probe has.
        span: the degrees that they divide, anticlockwise; 180 suits a symmetric probe.

    Returns:
        The layer, changed in place.

    Raises:
        ValueError: if the layer is not as described, ``orientations`` does not divide its outputs,
            or ``span`` is not in ``(0, 360]``.

    Examples:
        >>> lines = probes.line(5, 0).float().log()
        >>> bank = torch.nn.functional.pad(lines, (0, 0, 2, 2), value=-math.inf).expand(4, 1, 5, 5)
        >>> layer = nn.parametrizations.turned(nn.Opening.from_probe(bank, groups=1), 4, span=180)
        >>> layer.support[2, 0].sum(0).int().tolist()
        [0, 0, 5, 0, 0]
    """
    orientations = check_orientations(orientations)
    side = layer.kernel_size[0]
    is_square = layer.kernel_size == (side, side) and side % 2 and layer.origin is None
    if not is_square or layer.out_channels % orientations or layer.gate is not None:
        raise ValueError(
            "to turn, a layer needs square probes of an odd side about their centre, no gates, and "
            f"orientations that divide out_channels; got {layer}, orientations={orientations}"
        )
    if not 0 < span <= 360:
        raise ValueError(f"span must be above 0 and at most 360 degrees, got {span}")
    turning = _Turned(layer.support[..., ::orientations, :, :, :].clone(), orientations, span)
    support = turning.copies(turning.right_inverse(layer.weight.detach()))[1]
    _set_support(layer, support)
    parametrize.register_parametrization(layer, "weight", turning)
    return layer
