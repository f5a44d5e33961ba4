"""What all morphological layers share: a bank of probes, its options, and its stored form."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypedDict

import torch
from torch import Tensor
from torch.nn import Parameter

from .. import functional as F
from .. import lip
from .._checks import check_choice, check_tensor, integer, kernel_shape, per_axis, refuse_bias, warn
from .._conditions import (
    DEFAULT_M,
    grey_levels,
    require_now,
    strict_checks,
)
from .._first_input import FirstInput
from .._heights import known_heights
from .._kernels import isomorphism
from .._kernels.dispatch import modes
from .._kernels.terms import heights_of
from .._operands import as_probe, float_dtypes
from .._public import plain, public
from ..functional._call import LAWS, TRUSTED, in_log_xi
from ..functional._geometry import Geometry, Ints, check_padding_value
from . import _bank, _direct
from ._state import Tempered, WithBools

_RESIDUES = (
    F.asplund_distance,
    F.bottom_hat,
    F.bump_detector,
    F.gradient,
    F.opening_difference,
    F.top_hat,
)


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


class Morphology(Tempered, WithBools):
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
        groups: as in ``Conv2d``. By default 1, or ``in_channels`` for depthwise operators.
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

    Examples:
        >>> layer = nn.Dilation.from_probe(probes.box([3]), learnable=False)
        >>> layer(torch.tensor([[0.0, 0, 9, 0, 0]]))
        tensor([[0., 9., 9., 9., 0.]])
    """

    _operator: ClassVar[Callable[..., Tensor]]
    _parts: ClassVar[int] = 1
    _bools = ("support",)
    _depthwise: ClassVar[bool] = False
    _merges: ClassVar[tuple[str, ...]] = ()
    _may_pool: ClassVar[bool] = False
    _selects: ClassVar[bool] = False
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
        shape = shape if self._parts == 1 else (self._parts, *shape)
        support = self._default_support() if support is None else support
        _bank.check_support(support, shape, self._ranks(), self.out_channels)
        self._first_support = support.clone()
        self.weight = Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.support = torch.empty(shape, device=device, dtype=torch.bool)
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
        _bank.fill(self.weight, len(self.kernel_size), self._init, self.M)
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
        with strict_checks():
            parts = [as_probe(part, "b") for part in parts]
        if len(parts) == 1 < cls._parts:
            parts = list(parts[0])
        if len(parts) != cls._parts:
            raise ValueError(f"{cls.__name__} takes {cls._parts} probe(s), got {len(parts)}")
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
            groups = heights.shape[1] if cls._depthwise else 1
        if options.get("law") == "multiplicative":
            heights = _as_additive(heights, parts[0].dtype == torch.bool, M)
        require_now(heights < M, f"b must be below M={M:g} and free of NaN")
        out_channels, depth, *kernel = heights.shape[1:]
        heights = heights[0] if cls._parts == 1 else heights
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
        return (self.gate.relu() * self.support.to(self.gate.device)).sum()

    def no_weight_decay(self) -> set[str]:
        """Decay would flatten a probe and close its gates. ``nn.no_weight_decay`` takes a model."""
        return {name for name, _ in self.named_parameters()}

    def _densities(self) -> tuple[Tensor, Tensor]:
        """The weights with their gates, and which of them are in the support."""
        weight = self.weight
        density = weight.to(float_dtypes(weight)[1])
        # DataParallel and FSDP move only parameters and buffers.
        support = self.support.to(weight.device)
        if self.gate is None:
            return density, support
        gate = self.gate.to(density.dtype)
        openness = _bank.openness(gate, support, self._ranks(), self.out_channels)
        inside = openness > 0
        return density + openness.masked_fill(~inside, 1).log(), inside

    @property
    def probe(self) -> Tensor:
        """The probes' grey levels or factors, ``-inf`` outside the support, as ``weight`` lies."""
        return known_heights(self._probe())

    def _probe(self) -> Tensor:
        density, inside = self._densities()
        heights = heights_of(density, self.M) if self.law == "additive" else density.exp()
        return heights.masked_fill(~inside, -math.inf)

    def _arguments(self) -> dict[str, Any]:
        """The operator's own arguments, such as a rank."""
        return {}

    def _operands(self) -> dict[str, Any]:
        """Those of its arguments that are no settings."""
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

    @public()
    def in_xi_space(self, u: Tensor) -> Tensor:
        """``xi(layer(xi_inverse(u)))``, so that a chain of layers takes one logarithm in all."""
        is_own = type(self).forward is Morphology.forward and self._sees_its_weights()
        is_own = is_own and self.law == "additive"
        if self.M == math.inf or not is_own or modes.has_forward_hooks(self):
            return lip.xi(self(lip.xi_inverse(u, self.M)), self.M)
        return self._in_xi_space(u)

    def _sees_its_weights(self) -> bool:
        """A subclass may give its probe in a way of its own."""
        return type(self).probe is Morphology.probe

    def _in_xi_space(self, u: Tensor) -> Tensor:
        options = {**self._arguments(), **self._operands(), **self._options(), "M": math.inf}
        options[TRUSTED] = True
        if self.padding_mode == "constant":
            is_additive = self.law == "additive"
            enter = isomorphism.xi_of_number if is_additive else isomorphism.log_xi_of_number
            options["padding_value"] = enter(self.padding_value, self.M)

        def at(temperature: float) -> Tensor:
            def operator(image: Tensor, bank: Tensor) -> Tensor:
                return self._operate(
                    image, self._split(bank), options | {"temperature": temperature}
                )

            bank = self._bank(for_gradient=self.straight_through and temperature > 0)
            return _bank.summed(operator, u, bank) if self.merge == "sum" else operator(u, bank)

        return self._tempered(at) if options["temperature"] else at(0.0)

    def _bank(self, for_gradient: bool) -> Tensor:
        """The probes in xi-space."""
        density, inside = self._densities()
        if for_gradient and self.gate is not None:
            density = self.weight.to(density.dtype) + _bank.leaky_log(self.gate)
            inside = self.support.to(density.device)
        bank = density if self.M == math.inf else density * self.M
        return bank.masked_fill(~inside, -math.inf)

    def _split(self, bank: Tensor) -> list[Tensor]:
        """The probes that the operator takes."""
        return [bank] if self._parts == 1 else list(bank.unbind())

    def _operate(self, f: Tensor, parts: list[Tensor], options: dict[str, Any]) -> Tensor:
        operator = type(self)._operator
        result = operator(f, *parts, **options)
        if self.gate is None or self.padding_mode != "ignore":
            return result
        # At the border, the points that the gates leave may all lie outside the picture.
        is_empty = (result == -math.inf) | (result >= options["M"])
        if modes.is_readable(result) and not is_empty.any():
            return result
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
        return (
            self._selects and self._is_flat and not (self.weight.requires_grad or self.temperature)
        )

    def _general(self, f: Tensor) -> Tensor:
        # A model cast to 16 bits computes here in float32, but its next layer expects 16 bits.
        dtype, working = float_dtypes(f, self.weight)
        if self.law == "multiplicative":
            found = self._in_xi_space(in_log_xi(grey_levels(f.to(working), self.M, "f"), self.M))
            is_residue = type(self)._operator in _RESIDUES
            leave = isomorphism.xi_inverse if is_residue else isomorphism.log_xi_inverse
            return leave(found, self.M).to(dtype)
        if type(self)._operator in _direct.HATS and self._sees_its_weights():
            u = isomorphism.xi(grey_levels(f.to(working), self.M, "f"), self.M)
            residue = self._in_xi_space(u)
            return isomorphism.xi_inverse(residue, self.M).to(dtype)
        # Outside xi-space, the slope of xi would be that at the soft result.
        if self.merge == "sum" or (self.straight_through and self._sees_its_weights()):
            total = self._in_xi_space(lip.xi(f.to(working), self.M))
            return lip.xi_inverse(total, self.M).to(dtype)
        options = {**self._arguments(), **self._operands(), **self._options()}
        # Like a convolution, hand channels-last input on in the same layout.
        options["memory_format"] = torch.preserve_format
        options[TRUSTED] = True
        is_own = self._sees_its_weights()
        probe = self._probe() if is_own else grey_levels(plain(self.probe), self.M, "probe")
        return self._operate(f, self._split(probe), options).to(dtype)

    def _shown(self) -> dict[str, Any]:
        defaults = inspect.signature(Morphology).parameters
        shown = {"kernel_size": self.kernel_size, **self._arguments(), "M": self.M}
        for name, value in {**self._options(), "merge": self.merge, "law": self.law}.items():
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
    f = layer._checked_input(f)
    if layer._sees_its_weights() and layer.merge != "sum" and layer.law == "additive":
        found = _direct.result_of(layer, f)
        if found is not None:
            return found
    return layer._general(f)


# torch.fx then records one call, instead of tracing the checks of shapes.
torch.fx.wrap("_run")
