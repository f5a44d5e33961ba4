"""Morphology on positions and orientations (Smets, Portegies, Bekkers and Duits, JMIV 2023).

Features are ``(N, C, orientations, H, W)``. Orientations divide the whole circle, anticlockwise.
"""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from .. import probes
from .._checks import check_choice, check_orientations, check_tensor, integer, per_axis
from .._conditions import grey_levels
from .._kernels import isomorphism
from .._kernels import orientations as primitives
from .._operands import float_dtypes
from .._public import public
from ..functional._geometry import Ints
from ..functional._operator import Gives, Kind
from ._bank import unit_offsets
from ._base import Morphology

_TURNING = Kind(Gives.RESIDUE, is_depthwise=True)


class Turning(Morphology):
    """A layer with one round probe for each channel, which it uses at every orientation."""

    # How far a first probe falls to its rim, along its orientation and across it, at most.
    _first_depths: ClassVar[tuple[float, float]]
    _shares_unevenly = False
    dilation_rate: int

    def __init__(
        self, inputs: int, outputs: int, kernel_size: Ints, orientations: int, **options: Any
    ) -> None:
        rows, columns = per_axis(kernel_size, "kernel_size", 2, 1)
        if rows != columns or rows % 2 == 0:
            raise ValueError(f"a probe that turns needs one odd kernel_size, got {kernel_size}")
        self.orientations = check_orientations(orientations)
        super().__init__(inputs, outputs, kernel_size, **options)

    def _default_support(self) -> Tensor:
        return probes.disc(self.kernel_size[0] // 2 + 0.49, device="cpu")

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw ridges of several lengths and widths. A round probe would tell no orientation."""
        super().reset_parameters()
        y, x = unit_offsets(self.kernel_size, self.weight.device)
        along, across = self.weight.new_empty(2, len(self.weight), 1, 1, 1).uniform_(0.3, 1)
        self.weight -= self._first_depths[0] * along * x**2 + self._first_depths[1] * across * y**2

    @classmethod
    def _kind(cls) -> Kind:
        return _TURNING

    @property
    def turned_probes(self) -> Tensor:
        """``(C, orientations, side, side)``, in the units of ``probe``."""
        weight = self.weight.to(float_dtypes(self.weight)[1])
        bank = primitives.turned_bank(weight, self.support, self.orientations)
        return isomorphism.from_density(bank, self.M).view(-1, self.orientations, *self.kernel_size)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {
            "kernel_size": self.kernel_size,
            "orientations": self.orientations,
            "dilation": self.dilation_rate,
            "temperature": self.temperature,
        }

    def _shown(self) -> dict[str, Any]:
        shown = super()._shown() | {"orientations": self.orientations}
        return {name: value for name, value in shown.items() if name != "groups"}

    def _lifted(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, f: Tensor) -> Tensor:
        return _run_turning(self, f)


@public()
def _run_turning(layer: Turning, f: Tensor) -> Tensor:
    check_tensor(f, "f")
    return layer._lifted(f).to(float_dtypes(f, layer.weight)[0])


# torch.fx then records one call, instead of tracing the checks of shapes.
torch.fx.wrap("_run_turning")


class Lift(Turning):
    """From a picture's grey levels to features by orientation, which exposure does not change.

    Each channel has one logarithmic probe. An even channel is the erosion by each turned copy,
    and an odd one the dilation, minus the pixel itself. The results are densities, ``xi / M``.

    Shapes: ``(N, in_channels, H, W)`` to ``(N, out_channels, orientations, H, W)``.

    Source: Smets, Portegies, Bekkers and Duits, JMIV 65, 2023, with the operators of Noyel,
    arXiv:2309.02007.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: a multiple of those, since each looks at one input.
        kernel_size: odd. The support is the disc within that square.
        orientations: with a multiple of 4, a right angle is exact.
        dilation: the step between a probe's points.
        M: as in ``Morphology``, and so are ``temperature``, ``device`` and ``dtype``.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.Lift(1, 4, 7, orientations=8)(255 * torch.rand(2, 1, 9, 9)).shape
        torch.Size([2, 4, 8, 9, 9])
    """

    _first_depths = (0.03, 0.6)

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        orientations: int = 8,
        dilation: int = 1,
        *,
        M: float | None = None,
        temperature: float = 0.0,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = {"M": M, "temperature": temperature, "device": device, "dtype": dtype}
        rate = integer(dilation, "dilation", 1)
        super().__init__(
            in_channels, out_channels, kernel_size, orientations, dilation=rate, **options
        )

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return super().config | {
            "in_channels": self.in_channels,
            "out_channels": self.out_channels,
            "M": self.M,
        }

    def _lifted(self, x: Tensor) -> Tensor:
        if x.dim() != 4:
            raise ValueError(f"Lift takes (N, {self.in_channels}, H, W), got {tuple(x.shape)}")
        x = self._checked_input(x)
        x = grey_levels(x.to(float_dtypes(x, self.weight)[1]), self.M, "f")
        # Black has no density, so it counts as the darkest level that has one.
        darkest = self.M * (1 - 2.0**-16)
        x = x if self.M == math.inf else x.masked_fill(x == self.M, darkest)
        copies = self.out_channels // self.in_channels
        u = isomorphism.density(x, self.M)[:, :, None].expand(-1, -1, copies, -1, -1)
        u = u.flatten(1, 2)[:, :, None]
        settings = (
            self.weight.to(u.dtype),
            self.support.to(u.dtype),
            self.orientations,
            self.dilation_rate,
        )
        unit = isomorphism.unit_of(self.M)
        return self._tempered(lambda temperature: primitives.lift(u, *settings, temperature / unit))


class _Oriented(Turning):
    _first_depths = (0.5, 2.0)
    _sign: ClassVar[int]

    def __init__(
        self,
        channels: int,
        kernel_size: Ints,
        orientations: int = 8,
        dilation: int = 1,
        *,
        temperature: float = 0.0,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = {"M": math.inf, "temperature": temperature, "device": device, "dtype": dtype}
        rate = integer(dilation, "dilation", 1)
        super().__init__(channels, channels, kernel_size, orientations, dilation=rate, **options)
        self.across = Parameter(self.weight.new_empty(channels, 3))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw ridges, which reach the orientations beside their own at some cost."""
        super().reset_parameters()
        if hasattr(self, "across"):
            self.across.uniform_(-1, -0.3)
            self.across[:, 1] = 0

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return super().config | {"channels": self.in_channels}

    def _lifted(self, x: Tensor) -> Tensor:
        if x.dim() != 5 or x.shape[1:3] != (self.in_channels, self.orientations):
            raise ValueError(
                f"{type(self).__name__} takes (N, {self.in_channels}, {self.orientations}, H, W), "
                f"as Lift gives; got {tuple(x.shape)}"
            )
        x = x.to(float_dtypes(x, self.weight)[1])
        weight, support, across = (
            each.to(x.dtype) for each in (self.weight, self.support, self.across)
        )
        settings = (weight, support, across, self._sign, self.dilation_rate)
        return self._tempered(lambda temperature: primitives.oriented(x, *settings, temperature))


class OrientedDilation(_Oriented):
    """A classical dilation of each channel, by a probe that turns with the orientation.

    The probe is ``weight`` in the plane, plus ``across`` towards the two orientations beside.
    ``Conv3d(C, C, 1)`` and ``BatchNorm3d`` mix and normalise such features, and turn with them.

    Shapes: ``(N, channels, orientations, H, W)`` to the same.

    Source: Smets, Portegies, Bekkers and Duits, JMIV 65, 2023.

    Args:
        channels: one probe for each.
        kernel_size: odd. The support is the disc within that square.
        orientations: those of the input.
        dilation: the step between a probe's points in the plane.
        temperature: as in ``Morphology``, and so are ``device`` and ``dtype``.

    Raises:
        ValueError: if ``kernel_size`` is not odd, or the input has other channels or orientations.

    Examples:
        >>> nn.OrientedDilation(4, 5, orientations=8)(torch.rand(2, 4, 8, 9, 9)).shape
        torch.Size([2, 4, 8, 9, 9])
    """

    _sign = 1


class OrientedErosion(_Oriented):
    """The adjoint of ``OrientedDilation``, with the same arguments and shapes.

    Raises:
        ValueError: if ``kernel_size`` is not odd, or the input has other channels or orientations.

    Args:
        channels: one probe for each.
        kernel_size: odd. The support is the disc within that square.
        orientations: those of the input.
        dilation: the step between a probe's points in the plane.
        temperature: as in ``Morphology``, and so are ``device`` and ``dtype``.

    Examples:
        >>> nn.OrientedErosion(4, 5, orientations=8)(torch.rand(2, 4, 8, 9, 9)).shape
        torch.Size([2, 4, 8, 9, 9])
    """

    _sign = -1


class OrientationPool(Module):
    """Back to the plane, by the ``"max"`` or the ``"mean"`` over the orientations.

    Shapes: ``(N, C, orientations, H, W)`` to ``(N, C, H, W)``.

    Args:
        mode: ``"max"`` or ``"mean"``.

    Raises:
        ValueError: if the mode is another one, or the input does not have five axes.

    Examples:
        >>> nn.OrientationPool()(torch.rand(2, 4, 8, 9, 9)).shape
        torch.Size([2, 4, 9, 9])
    """

    def __init__(self, mode: str = "max") -> None:
        super().__init__()
        check_choice(mode, "mode", ("max", "mean"))
        self.mode = mode

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {"mode": self.mode}

    def forward(self, x: Tensor) -> Tensor:
        return _pool(x, self.mode)

    def extra_repr(self) -> str:
        return f"mode={self.mode!r}"


@public()
def _pool(x: Tensor, mode: str) -> Tensor:
    check_tensor(x, "x")
    if x.dim() != 5:
        raise ValueError(f"OrientationPool takes (N, C, orientations, H, W), got {tuple(x.shape)}")
    return x.mean(2) if mode == "mean" else primitives.pool(x)


torch.fx.wrap("_pool")
