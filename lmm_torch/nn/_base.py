"""What all morphological layers share: a bank of probes, its options, and its stored form."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypedDict

import torch
from torch import Tensor
from torch.nn import Parameter

from .. import lip
from .._checks.arguments import (
    check_choice,
    check_tensor,
    integer,
    kernel_shape,
    require,
    strict_checks,
)
from .._checks.warnings import known_heights, warn, warn_of_footprint
from .._kernels import isomorphism
from .._kernels.dispatch import modes
from .._kernels.weights import heights_of
from .._operands.geometry import Geometry, Ints, check_padding_value
from .._operands.numbers import float_dtypes
from . import _direct, _init, _support
from ._state import Tempered


class LayerOptions(TypedDict, total=False):
    """The keyword arguments of ``Morphology``, for layers that add their own."""

    M: float
    stride: Ints
    padding: str | Ints
    dilation_rate: Ints
    groups: int | None
    padding_mode: str
    padding_value: float
    origin: Ints | None
    temperature: float
    support: Tensor | None
    learn_support: bool
    init: str
    device: Any
    dtype: torch.dtype | None


class Morphology(Tempered):
    """The base of every layer: an operator of ``functional`` with a learnable bank of probes.

    Shapes: ``(N, in_channels, *size)`` or ``(in_channels, *size)`` to the same with
    ``out_channels``, and the output size of a convolution. Input is in LIP grey levels, so put
    ``ToLIP`` before a layer that is to take images.

    Args:
        in_channels: those of the input.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.
        M: the level of black; ``math.inf`` for features inside a net. It and the next seven are the
            [functions' options][lmm_torch.functional].
        stride: the step between outputs.
        padding: ``"same"``, ``"valid"`` or a margin.
        dilation_rate: the step between a probe's points.
        padding_mode: what lies beyond the border.
        padding_value: the grey level for ``"constant"``.
        origin: the index of offset 0.
        temperature: above 0, every tap gets a gradient.
        groups: as in ``Conv2d``. By default 1, or ``in_channels`` for depthwise operators.
        device: as in ``Conv2d``.
        dtype: as in ``Conv2d``.
        support: a bool tensor that broadcasts to ``weight``; by default the whole box.
        learn_support: give each point a ``gate``, which takes it out of the support on reaching 0.
        init: ``"random"``, ``"flat"`` or ``"paraboloid"``.

    Attributes:
        weight: optical densities ``xi(b) / M``, or just ``b`` if ``M`` is infinite, shaped
            ``(out_channels, in_channels // groups, *kernel_size)``. An operator with several probes
            stacks them along a first axis.

    Examples:
        >>> layer = nn.Dilation.from_probe(probes.box([3]), learnable=False)
        >>> layer(torch.tensor([[0.0, 0, 9, 0, 0]]))
        tensor([[0., 9., 9., 9., 0.]])
    """

    _operator: ClassVar[Callable[..., Tensor]]
    _parts: ClassVar[int] = 1
    _depthwise: ClassVar[bool] = False
    weight: Tensor
    support: Tensor
    gate: Tensor | None

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        *,
        M: float = 256,
        stride: Ints = 1,
        padding: str | Ints = "same",
        dilation_rate: Ints = 1,
        groups: int | None = None,
        padding_mode: str = "ignore",
        padding_value: float = 0.0,
        origin: Ints | None = None,
        temperature: float = 0.0,
        support: Tensor | None = None,
        learn_support: bool = False,
        init: str = "random",
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(M, temperature, device)
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.out_channels = integer(out_channels, "out_channels", 1)
        self.kernel_size = kernel_shape(kernel_size, "kernel_size")
        self.groups = self._checked_groups(groups)
        check_padding_value(padding_value, padding_mode, M)
        check_choice(init, "init", _init.NAMES)
        axes = len(self.kernel_size)
        Geometry(axes, origin, padding, padding_mode, stride, dilation_rate).margins(
            self.kernel_size
        )
        self._init = init
        self.stride = stride
        self.dilation_rate = dilation_rate
        self.origin = origin
        self.padding = padding
        self.padding_mode = padding_mode
        self.padding_value = padding_value

        shape = (out_channels, in_channels // self.groups, *self.kernel_size)
        shape = shape if self._parts == 1 else (self._parts, *shape)
        support = self._default_support() if support is None else support
        with strict_checks():
            _support.check_support(support, shape, self._ranks(), self.out_channels)
        self._first_support = support.clone()
        self.weight = Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.register_buffer("support", torch.empty(shape, device=device, dtype=torch.bool))
        gate = Parameter(torch.empty_like(self.weight)) if learn_support else None
        self.register_parameter("gate", gate)
        self.reset_parameters()

    def _checked_groups(self, groups: int | None) -> int:
        if groups is None:
            groups = self.in_channels if self._depthwise else 1
        groups = integer(groups, "groups", 1)
        if self._depthwise and groups != self.in_channels:
            name = type(self).__name__
            raise ValueError(
                f"{name} is depthwise: groups must be {self.in_channels}, got {groups}"
            )
        if self.in_channels % groups or self.out_channels % groups:
            raise ValueError(
                f"in_channels={self.in_channels} and out_channels={self.out_channels} must be "
                f"multiples of groups={groups}"
            )
        return groups

    def _default_support(self) -> Tensor:
        return torch.ones(self.kernel_size, dtype=torch.bool, device="cpu")

    def _ranks(self) -> tuple[int, ...]:
        """How many points each of the operator's probes needs."""
        return (1,) * self._parts

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights again, and restore the support that the layer was built with."""
        _init.fill(self.weight, len(self.kernel_size), self._init)
        self.support.copy_(self._first_support)
        self.heat.fill_(self._temperature)
        if self.gate is not None:
            self.gate.fill_(1)

    @classmethod
    def from_probe(
        cls,
        b: Tensor | Sequence[Tensor],
        *more: Tensor,
        learnable: bool = True,
        channels: int | None = None,
        **options: Any,
    ) -> Self:
        """Build a layer from grey levels or a bool footprint; several for operators that take them.

        A probe of 1 to 3 axes is applied to each of ``channels`` channels, by default one. With
        ``groups``, or with more axes, ``b`` is a bank ``(out, in // groups, *kernel)``.
        ``options`` go to the constructor.
        """
        parts: list[Any] = [*b, *more] if isinstance(b, (list, tuple)) else [b, *more]
        for part in parts:
            check_tensor(part, "b")
            warn_of_footprint(part, "b")
        if len(parts) == 1 < cls._parts:
            parts = list(parts[0])
        if len(parts) != cls._parts:
            raise ValueError(f"{cls.__name__} takes {cls._parts} probe(s), got {len(parts)}")
        groups = options.pop("groups", None)
        M = options.get("M", 256)
        is_bank = groups is not None or getattr(parts[0], "ndim", 0) > 3
        heights = _init.stack_probes(parts, 2 if is_bank else 0)
        if not is_bank:
            groups = integer(1 if channels is None else channels, "channels", 1)
            heights = heights[:, None, None].expand(-1, groups, 1, *heights.shape[1:])
        elif channels is not None:
            groups = groups or max(channels // heights.shape[2], 1)
        elif groups is None:
            groups = heights.shape[1] if cls._depthwise else 1
        with strict_checks():
            require(heights < M, f"b must be below M={M:g} and free of NaN")
        out_channels, depth, *kernel = heights.shape[1:]
        heights = heights[0] if cls._parts == 1 else heights
        support = heights != -math.inf
        options = {"device": heights.device, "dtype": heights.dtype, "init": "flat", **options}
        layer = cls(depth * groups, out_channels, kernel, groups=groups, support=support, **options)
        with torch.no_grad():
            density = lip.xi(heights.masked_fill(~support, 0), M)
            layer.weight.copy_(density if M == math.inf else density / M)
        layer.weight.requires_grad_(learnable)
        return layer

    def support_penalty(self) -> Tensor:
        """The sum of the gates, a scalar. Added to a loss, it closes points that do not help."""
        if self.gate is None:
            raise RuntimeError("support_penalty needs a layer built with learn_support=True")
        return (self.gate.relu() * self.support).sum()

    def _densities(self) -> tuple[Tensor, Tensor]:
        """The weights with their gates, and which of them are in the support."""
        weight = self.weight
        density = weight.to(float_dtypes(weight)[1])
        if self.gate is None:
            return density, self.support
        gate = self.gate.to(density.dtype)
        openness = _support.openness(gate, self.support, self._ranks(), self.out_channels)
        inside = openness > 0
        return density + openness.masked_fill(~inside, 1).log(), inside

    @property
    def probe(self) -> Tensor:
        """The probes in grey levels, ``-inf`` outside the support, shaped like ``weight``."""
        density, inside = self._densities()
        return known_heights(heights_of(density, self.M).masked_fill(~inside, -math.inf))

    def _arguments(self) -> dict[str, Any]:
        """The operator's own arguments, such as a rank."""
        return {}

    def _options(self) -> dict[str, Any]:
        return {
            "M": self.M,
            "stride": self.stride,
            "padding": self.padding,
            "dilation_rate": self.dilation_rate,
            "groups": self.groups,
            "padding_mode": self.padding_mode,
            "padding_value": self.padding_value if self.padding_mode == "constant" else 0.0,
            "origin": self.origin,
            "temperature": self.temperature,
        }

    def forward(self, f: Tensor) -> Tensor:
        return _run(self, f)

    def in_xi_space(self, u: Tensor) -> Tensor:
        """``xi(layer(xi_inverse(u)))``, so that a chain of layers takes one logarithm in all."""
        is_own = type(self).forward is Morphology.forward and type(self).probe is Morphology.probe
        if self.M == math.inf or not is_own or modes.has_forward_hooks(self):
            return lip.xi(self(lip.xi_inverse(u, self.M)), self.M)
        density, inside = self._densities()
        bank = (density * self.M).masked_fill(~inside, -math.inf)
        options = {**self._arguments(), **self._options(), "M": math.inf}
        options["padding_value"] = isomorphism.xi_of_number(options["padding_value"], self.M)
        return type(self)._operator(u, *self._split(bank), **options)

    def _split(self, bank: Tensor) -> list[Tensor]:
        """The probes that the operator takes."""
        parts = [bank] if self._parts == 1 else bank.unbind()
        return [known_heights(part) for part in parts]

    def extra_repr(self) -> str:
        defaults = Morphology.__init__.__kwdefaults__ or {}
        shown = {"kernel_size": self.kernel_size, **self._arguments(), "M": self.M}
        shown |= {name: value for name, value in self._options().items() if value != defaults[name]}
        if self.groups == 1:
            del shown["groups"]
        if self.gate is not None:
            shown["learn_support"] = True
        settings = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{self.in_channels}, {self.out_channels}, {settings}"


def _run(layer: Morphology, f: Tensor) -> Tensor:
    check_tensor(f, "f")
    # A subclass may give its probe in a way of its own.
    if type(layer).probe is Morphology.probe:
        found = _direct.select(layer, f)
        if found is not None:
            return found
    parts = layer._split(layer.probe)
    if f.dtype == torch.uint8 and layer.M == 256:
        warn(
            f"{type(layer).__name__} takes grey levels, where 0 is white, but got uint8; put "
            "nn.ToLIP() before it, or exposure will change its result"
        )
    # Like a convolution, hand channels-last input on in the same layout.
    options = {**layer._arguments(), **layer._options(), "memory_format": torch.preserve_format}
    result = type(layer)._operator(f, *parts, **options)
    # A model cast to 16 bits computes here in float32, but its next layer expects 16 bits.
    return result.to(float_dtypes(f, layer.weight)[0])


# torch.fx then records one call, instead of tracing the checks of shapes.
torch.fx.wrap("_run")
