"""What all morphological layers share: a bank of probes, its options, and its stored form."""

import functools
import inspect
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypedDict

import torch
from torch import Tensor
from torch.nn import Parameter

from .. import lip
from .._checks import check_choice, check_tensor, integer, kernel_shape, per_axis, refuse_bias, warn
from .._conditions import (
    DEFAULT_M,
    FirstInput,
    as_probe,
    grey_levels,
    known_heights,
    require_now,
    strict_checks,
)
from .._kernels import isomorphism
from .._kernels.dispatch import modes
from .._kernels.sums import summed
from .._kernels.terms import Probe, Selection
from .._operands import float_dtypes
from .._public import plain, public
from ..functional._call import Call
from ..functional._geometry import Geometry, Ints, check_padding_value
from ..functional._integers import kept_exact
from ..functional._operator import Gives, Kind, Operator
from ..functional._plan import LAWS
from ..functional._spaces import classical_space
from . import _bank
from ._state import Tempered


class LayerOptions(TypedDict, total=False):
    """The keyword arguments of ``Morphology``, for layers that add their own."""

    M: float | None
    law: str
    stride: Ints
    padding: str | Ints
    dilation: Ints | None
    dilation_rate: Ints
    groups: int | None
    bias: bool
    merge: str | None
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
        M: the level of black; ``math.inf`` for features inside a net. If it is not given it is 256,
            and a picture that has not been through ``ToLIP`` is refused. It is one of the
            [functions' options][lmm_torch.functional], as are the next nine.
        law: under ``"multiplicative"``, ``weight`` holds the logarithms of the probe's factors.
        stride: the step between outputs.
        padding: ``"same"``, ``"valid"`` or a margin.
        dilation: the step between a probe's points.
        dilation_rate: the same, under the functions' name for it.
        padding_mode: what lies beyond the border.
        padding_value: the grey level for ``"constant"``.
        origin: the index of offset 0.
        temperature: above 0, every tap gets a gradient.
        groups: as in ``Conv2d``. By default 1, or ``in_channels`` for depthwise operators. Those
            share the outputs out among the inputs in order, and the first inputs take any rest.
        bias: False; a constant added to the probe does a bias's work.
        merge: ``"sum"`` adds up the results of a group's input channels in xi-space, for
            ``Dilation``, ``Erosion`` and ``SMorph``. By default they share one window.
        device: as in ``Conv2d``.
        dtype: as in ``Conv2d``.
        support: a bool tensor that broadcasts to ``weight``; by default the whole box.
        learn_support: give each point a ``gate``, which takes it out of the support on reaching 0.
        init: ``"random"``, ``"flat"`` or ``"paraboloid"``.

    Attributes:
        weight: optical densities ``xi(b) / M``, or just ``b`` if ``M`` is infinite, shaped
            ``(out_channels, in_channels // groups, *kernel_size)``. An operator with several probes
            stacks them along a first axis.
        support: a buffer of that shape, which is 1 in the support and 0 outside.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> layer = nn.Dilation.from_probe(probes.box([3]), learnable=False)
        >>> layer(torch.tensor([[0.0, 0, 9, 0, 0]]))
        tensor([[0., 9., 9., 9., 0.]])
    """

    _operator: ClassVar[Operator[...]]
    _merges: ClassVar[tuple[str, ...]] = ()
    _may_pool: ClassVar[bool] = False
    _shares_unevenly: ClassVar[bool] = True
    # 1 for a plain dilation, and -1 for an erosion.
    _sign: ClassVar[int | None] = None
    _is_flat = False
    weight: Tensor
    support: Tensor
    gate: Tensor | None

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        stride: Ints = 1,
        padding: str | Ints = "same",
        dilation: Ints | None = None,
        groups: int | None = None,
        bias: bool = False,
        padding_mode: str = "ignore",
        *,
        M: float | None = None,
        law: str = "additive",
        dilation_rate: Ints = 1,
        merge: str | None = None,
        padding_value: float = 0.0,
        origin: Ints | None = None,
        temperature: float = 0.0,
        support: Tensor | None = None,
        learn_support: bool = False,
        init: str = "random",
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self._first_input = FirstInput(M)
        M = DEFAULT_M if M is None else M
        super().__init__(M, temperature, device)
        refuse_bias(bias)
        if dilation is not None and dilation_rate != 1:
            raise ValueError("give dilation or dilation_rate, which mean the same, but not both")
        if merge is not None and merge not in self._merges:
            raise ValueError(f"merge must be one of {(None, *self._merges)} here, got {merge!r}")
        check_choice(law, "law", LAWS)
        self.law = law
        self.merge = merge
        dilation_rate = dilation_rate if dilation is None else dilation
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.out_channels = integer(out_channels, "out_channels", 1)
        self.kernel_size = kernel_shape(kernel_size, "kernel_size")
        self.groups = self._checked_groups(groups)
        check_padding_value(padding_value, padding_mode, M)
        check_choice(init, "init", _bank.NAMES)
        axes = len(self.kernel_size)
        Geometry(axes, origin, padding, padding_mode, stride, dilation_rate).margins(
            self.kernel_size
        )
        self._init = init
        is_like_a_pool = (
            in_channels == out_channels > 1 and max(per_axis(stride, "stride", axes, 1)) > 1
        )
        if is_like_a_pool and self._may_pool and groups is None and merge is None:
            warn(
                f"this {type(self).__name__} has a stride, and takes each output over all "
                f"{in_channels} input channels; in place of a pool pass groups={in_channels}, or "
                "else groups=1"
            )
        self.stride = stride
        self.dilation_rate = dilation_rate
        self.origin = origin
        self.padding = padding
        self.padding_mode = padding_mode
        self.padding_value = padding_value

        shape = (out_channels, in_channels // self.groups, *self.kernel_size)
        shape = shape if self._parts() == 1 else (self._parts(), *shape)
        support = self._default_support() if support is None else support
        _bank.check_support(support, shape, self._ranks(), self.out_channels)
        self._first_support = support.clone()
        self.weight = Parameter(torch.empty(shape, device=device, dtype=dtype))
        # Not bool, since tools that average models do arithmetic on every buffer.
        self.register_buffer("support", torch.empty_like(self.weight))
        gate = Parameter(torch.empty_like(self.weight)) if learn_support else None
        self.register_parameter("gate", gate)
        self.reset_parameters()

    @classmethod
    def _kind(cls) -> Kind:
        return cls._operator.kind

    @classmethod
    def _parts(cls) -> int:
        return len(cls._kind().probes)

    def _checked_groups(self, groups: int | None) -> int:
        if groups is None:
            groups = self.in_channels if self._kind().is_depthwise else 1
        groups = integer(groups, "groups", 1)
        if self._kind().is_depthwise and groups != self.in_channels:
            name = type(self).__name__
            raise ValueError(
                f"{name} is depthwise: groups must be {self.in_channels}, got {groups}"
            )
        may_be_uneven = (
            self._kind().is_depthwise and self._shares_unevenly and self.out_channels > groups
        )
        if self.in_channels % groups or (self.out_channels % groups and not may_be_uneven):
            raise ValueError(
                f"in_channels={self.in_channels} and out_channels={self.out_channels} must be "
                f"multiples of groups={groups}"
            )
        return groups

    def _default_support(self) -> Tensor:
        return torch.ones(self.kernel_size, dtype=torch.bool, device="cpu")

    def _ranks(self) -> tuple[int, ...]:
        """How many points each of the operator's probes needs."""
        return (1,) * self._parts()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights again, and restore the support that the layer was built with."""
        _bank.fill(self.weight, len(self.kernel_size), self._init, self.M)
        self.support.copy_(self._first_support)
        self.heat.fill_(self._encoded())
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
        with strict_checks():
            parts = [as_probe(plain(part), "b") for part in parts]
        if len(parts) == 1 < cls._parts():
            parts = list(parts[0])
        if len(parts) != cls._parts():
            raise ValueError(f"{cls.__name__} takes {cls._parts()} probe(s), got {len(parts)}")
        groups = options.pop("groups", None)
        M = options.get("M") or DEFAULT_M
        is_bank = groups is not None or getattr(parts[0], "ndim", 0) > 3
        heights = _bank.stack_probes(parts, 2 if is_bank else 0)
        if not is_bank:
            groups = integer(1 if channels is None else channels, "channels", 1)
            heights = heights[:, None, None].expand(-1, groups, 1, *heights.shape[1:])
        elif channels is not None:
            groups = groups or max(channels // heights.shape[2], 1)
        elif groups is None:
            groups = heights.shape[1] if cls._kind().is_depthwise else 1
        if options.get("law") == "multiplicative":
            heights = _as_additive(heights, parts[0].dtype == torch.bool, M)
        require_now(heights < M, f"b must be below M={M:g} and free of NaN")
        out_channels, depth, *kernel = heights.shape[1:]
        heights = heights[0] if cls._parts() == 1 else heights
        support = heights != -math.inf
        options = {
            "device": heights.device,
            "dtype": heights.dtype,
            "init": "flat",
            **options,
        }
        layer = cls(depth * groups, out_channels, kernel, groups=groups, support=support, **options)
        with torch.no_grad():
            density = lip.xi(heights.masked_fill(~support, 0), M)
            layer.weight.copy_(density if M == math.inf else density / M)
        layer.weight.requires_grad_(learnable)
        layer._is_flat = all(part.dtype == torch.bool for part in parts)
        return layer

    def support_penalty(self) -> Tensor:
        """The sum of the gates, a scalar. Added to a loss, it closes points that do not help."""
        if self.gate is None:
            raise RuntimeError("support_penalty needs a layer built with learn_support=True")
        return (self.gate.relu() * self.support).sum()

    def no_weight_decay(self) -> set[str]:
        """Decay would flatten a probe and close its gates. ``nn.no_weight_decay`` takes a model."""
        return {name for name, _ in self.named_parameters()}

    def _weights(self, for_gradient: bool = False) -> Probe:
        """The weights with their gates, and which of them are in the support."""
        if self.gate is None:
            return Probe(self.weight, self.support)
        density = self.weight.to(float_dtypes(self.weight)[1])
        gate = self.gate.to(density.dtype)
        if for_gradient:
            return Probe(density + _bank.leaky_log(gate), self.support)
        openness = _bank.openness(gate, self.support > 0.5, self._ranks(), self.out_channels)
        inside = openness > 0
        return Probe(density + openness.masked_fill(~inside, 1).log(), inside.to(density.dtype))

    @property
    def probe(self) -> Tensor:
        """Grey levels or factors, shaped as ``weight``, and ``-inf`` outside the support."""
        weights = self._weights()
        density = weights.values.to(float_dtypes(weights.values)[1])
        if self.law == "additive":
            levels = isomorphism.from_density(density, self.M, precise=True)
        else:
            levels = density.exp()
        return known_heights(Probe(levels, weights.support).heights(math.inf, levels.dtype))

    def _probes(self, for_gradient: bool = False) -> Probe:
        """What the operator gets. A subclass may define its ``probe`` in a way of its own."""
        if type(self).probe is Morphology.probe:
            return self._weights(for_gradient)
        probe = plain(self.probe)
        probe = probe.to(float_dtypes(probe)[1])
        inside = probe != -math.inf
        if self.law == "additive":
            heights = grey_levels(probe, self.M, "probe").masked_fill(~inside, 0)
            density = isomorphism.density(heights, self.M, precise=True)
        else:
            density = probe.masked_fill(~inside, 1).log()
        return Probe(density, inside.to(density.dtype))

    def _arguments(self) -> dict[str, Any]:
        """The operator's own arguments, such as a rank."""
        return {}

    def _operands(self, unit: float) -> dict[str, Any]:
        """All its arguments beside the probes and options, where a density of 1 is ``unit``."""
        return self._arguments()

    def _options(self) -> dict[str, Any]:
        return {
            "M": self.M,
            "law": self.law,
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

    @public()
    def in_xi_space(self, u: Tensor) -> Tensor:
        """``xi(layer(xi_inverse(u)))``, so that a chain of layers takes one logarithm in all."""
        is_own = type(self).forward is Morphology.forward and self.law == "additive"
        if self.M == math.inf or not is_own or modes.has_forward_hooks(self):
            return lip.xi(self(lip.xi_inverse(u, self.M)), self.M)
        return self._classical(u, self.M)

    def _apply_operator(self, f: Tensor) -> Tensor:
        options = self._options()
        if self.merge == "sum" or self._straight_through:
            return self._through_densities(f)
        # Like a convolution, hand channels-last input on in the same layout.
        options["memory_format"] = torch.preserve_format
        options |= self._operands(isomorphism.unit_of(self.M))
        found = self._operate(f, self._probes(), options)
        # A model cast to 16 bits computes here in float32, but its next layer expects 16 bits.
        return found if found.dtype == f.dtype else found.to(float_dtypes(f, self.weight)[0])

    def _through_densities(self, f: Tensor) -> Tensor:
        """A sum over channels is one of densities, and so is a hard result with a soft gradient."""
        dtype, working = float_dtypes(f, self.weight)
        space = classical_space(self._kind(), self.law, self.M)
        u = space.enter(kept_exact(f, dtype).to(working))
        return space.leave(self._classical(u, 1.0)).to(dtype)

    def _classical(self, u: Tensor, unit: float) -> Tensor:
        """On densities times ``unit``, or under the multiplicative law on their logarithms."""
        space = classical_space(self._kind(), self.law, self.M)
        options = self._options() | self._operands(unit)
        options |= {"M": math.inf, "law": "additive"}
        if self.padding_mode == "constant":
            options["padding_value"] = space.enter_level(self.padding_value) * unit

        def at(temperature: float) -> Tensor:
            def operator(image: Tensor, probe: Probe) -> Tensor:
                scaled = {"temperature": temperature * unit / space.unit}
                return self._operate(image, probe, options | scaled)

            density, support = self._probes(self.straight_through and temperature > 0)
            probe = Probe(density if unit == 1 else density.to(u.dtype) * unit, support)
            if self.merge != "sum":
                return operator(u, probe)
            bank = probe.heights(math.inf, u.dtype)
            return summed(
                u, bank, operator, None if temperature else self._selection(u, bank, options)
            )

        return self._tempered(at) if options["temperature"] else at(0.0)

    def _selection(self, u: Tensor, bank: Tensor, options: Any) -> Selection | None:
        """If that is all which the layer computes."""
        if self._sign is None or self.gate is not None or not modes.is_eager(u, bank):
            return None
        plan = Call(type(self)._operator, u, [Probe(bank)], options).plan
        return plan.selection(u.shape, bank.shape, self._sign, self._sign > 0, False, math.inf)

    def _operate(self, f: Tensor, probe: Probe, options: dict[str, Any]) -> Tensor:
        if self.out_channels % self.groups:
            filtered = functools.partial(self._filter, f, options=options)
            return _bank.unevenly(filtered, probe, self.groups, len(self.kernel_size))
        return self._filter(f, probe, options)

    def _filter(self, f: Tensor, probe: Probe, options: dict[str, Any]) -> Tensor:
        operator = type(self)._operator
        parts = [probe] if self._parts() == 1 else _bank.unstacked(probe)
        result = operator(f, *parts, **options)
        if self.gate is None or self.padding_mode != "ignore":
            return result
        # At the border, the points that the gates leave may all lie outside the picture.
        M, seen = options["M"], result.detach()
        if modes.is_readable(seen) and seen.numel() and -math.inf < seen.amin() <= seen.amax() < M:
            return result
        is_empty = (result == -math.inf) | (result >= M)
        replicated = operator(f, *parts, **options | {"padding_mode": "replicate"})
        return torch.where(is_empty, replicated, result)

    def _checked_input(self, f: Tensor) -> Tensor:
        check_tensor(f, "f")
        axes = len(self.kernel_size)
        if f.dim() - axes in (1, 2) and f.shape[-axes - 1] != self.in_channels:
            raise ValueError(
                f"{type(self).__name__} expected {self.in_channels} channels, got "
                f"{f.shape[-axes - 1]}, in an input of shape {tuple(f.shape)}"
            )
        if self._first_input.is_due(f) and not self._only_selects():
            return self._first_input.checked(f, type(self).__name__)
        return f

    def _only_selects(self) -> bool:
        """Whether ``M`` makes no difference."""
        is_fixed = not (self.weight.requires_grad or self.temperature)
        return self._kind().gives is Gives.TERM and self._is_flat and is_fixed

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {
            "in_channels": self.in_channels,
            "out_channels": self.out_channels,
            "kernel_size": self.kernel_size,
            **self._arguments(),
            **self._options(),
            "merge": self.merge,
            "learn_support": self.gate is not None,
        }

    def _shown(self) -> dict[str, Any]:
        defaults = inspect.signature(Morphology).parameters
        shown = {"kernel_size": self.kernel_size, **self._arguments(), "M": self.M}
        for name, value in {**self._options(), "merge": self.merge}.items():
            if value != defaults[name].default:
                shown[name] = value
        if self.groups == 1:
            del shown["groups"]
        if self.straight_through:
            shown["straight_through"] = True
        if self.gate is not None:
            shown["learn_support"] = True
        return shown

    def extra_repr(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._shown().items())
        return f"{self.in_channels}, {self.out_channels}, {settings}"


def _as_additive(factors: Tensor, is_flat: bool, M: float) -> Tensor:
    """The grey levels whose weights are the logarithms of these factors."""
    if is_flat:
        return factors
    require_now((factors >= 0) | factors.isneginf(), "b must hold factors of at least 0")
    return lip.xi_inverse(factors.clamp(min=0).log() * isomorphism.unit_of(M), M)


@public()
def _run(layer: Morphology, f: Tensor) -> Tensor:
    return layer._apply_operator(layer._checked_input(f))


# torch.fx then records one call, instead of tracing the checks of shapes.
torch.fx.wrap("_run")
