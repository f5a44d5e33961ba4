"""Morphological unpooling."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import functional as F
from .._checks import per_axis
from .._kernels.memory import is_channels_last, laid_out
from .._kernels.stamps import stamp
from .._kernels.terms import Probe, widened
from .._public import public
from ..functional._call import Call
from ..functional._geometry import Ints
from ._base import Morphology


class DilationTranspose(Morphology):
    """Enlarges as ``ConvTranspose2d`` does: each pixel stamps its probe, and the highest stays.

    It has that layer's arguments and sizes, also in 1-D and 3-D, and ``forward`` takes its
    ``output_size``. A flat 2x2 probe with a stride of 2 repeats each pixel. A pixel that no stamp
    reaches is 0. ``weight`` is ``(out, in // groups, *kernel)``, as in our other layers.

    Shapes: ``(N, in_channels, *size)`` to ``(N, out_channels, *larger size)``.

    Source: Groenendijk, Dorst and Gevers, *MorphPool*, BMVC 2022.

    Args:
        in_channels: those of the input.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.
        stride: how far apart the stamps lie.
        padding: what is cut off each side.
        output_padding: what is added to the far side.
        groups: as in ``ConvTranspose2d``.
        bias: False; a constant added to the probe does a bias's work.
        dilation: the step between a probe's points.
        **options: the [shared options][lmm_torch.nn.Morphology] that are not about the border.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.DilationTranspose(1, 1, (2,), stride=2, init="flat")(torch.tensor([[3.0, 7]])).data
        tensor([[3., 3., 7., 7.]])
    """

    _operator = F.dilation
    _merges = ("max", "sum")
    _may_pool = False

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        stride: Ints = 1,
        padding: Ints = 0,
        output_padding: Ints = 0,
        groups: int = 1,
        bias: bool = False,
        dilation: Ints | None = None,
        **options: Any,
    ) -> None:
        has_origin = options.get("origin") is not None
        if options.get("padding_mode", "zeros") not in ("zeros", "ignore") or has_origin:
            raise ValueError("DilationTranspose takes no padding_mode and no origin")
        if options.get("law", "additive") != "additive":
            raise ValueError("DilationTranspose has only the additive law")
        options.pop("padding_mode", None)
        shared = (stride, padding, dilation, groups, bias)
        super().__init__(in_channels, out_channels, kernel_size, *shared, **options)
        self.output_padding = output_padding
        self._margins(self._per_axis(output_padding, "output_padding", 0))

    def _per_axis(self, value: Any, name: str, least: int) -> tuple[int, ...]:
        return per_axis(value, name, len(self.kernel_size), least)

    def _margins(self, extra: Sequence[int]) -> list[tuple[int, int]]:
        stride = self._per_axis(self.stride, "stride", 1)
        padding = self._per_axis(self.padding, "padding", 0)
        rate = self._per_axis(self.dilation_rate, "dilation", 1)
        margins = []
        for axis, size in enumerate(self.kernel_size):
            if not 0 <= extra[axis] < max(stride[axis], rate[axis]):
                raise ValueError(
                    "output_padding, or what output_size adds to the smallest size, must be from 0 "
                    f"to less than the stride or the dilation; got {tuple(extra)}"
                )
            before = rate[axis] * (size - 1) - padding[axis]
            margins.append((before, before + extra[axis]))
        return margins

    def _output_padding_for(self, f: Tensor, output_size: Sequence[int]) -> list[int]:
        stride = self._per_axis(self.stride, "stride", 1)
        padding = self._per_axis(self.padding, "padding", 0)
        rate = self._per_axis(self.dilation_rate, "dilation", 1)
        extra = []
        for axis in range(-len(self.kernel_size), 0):
            span = (
                (f.shape[axis] - 1) * stride[axis] + rate[axis] * (self.kernel_size[axis] - 1) + 1
            )
            extra.append(output_size[axis] - (span - 2 * padding[axis]))
        return extra

    def _operate(self, f: Tensor, probe: Probe, options: dict[str, Any]) -> Tensor:
        """Every stamp whole."""
        shared: Any = {name: options[name] for name in ("M", "groups", "temperature")}
        call = Call(F.dilation, f, [probe], shared)
        u, w = call.enter()
        u = widened(u)
        stride = self._per_axis(self.stride, "stride", 1)
        rate = self._per_axis(self.dilation_rate, "dilation", 1)
        bank = w.heights(call.ceiling, u.dtype)
        return call.plan.space.leave(stamp(u, bank, stride, rate, call.ceiling, call.temperature))

    def forward(self, f: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        extra: Sequence[int] = self._per_axis(self.output_padding, "output_padding", 0)
        if output_size is not None:
            extra = self._output_padding_for(f, output_size)
        return _enlarge(self, f, self._margins(extra))

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return super().config | {"output_padding": self.output_padding}

    def _shown(self) -> dict[str, Any]:
        sizes = {"stride": self.stride, "padding": self.padding}
        return super()._shown() | sizes | {"output_padding": self.output_padding}


@public()
def _enlarge(layer: DilationTranspose, f: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    f = layer._checked_input(f)
    f = f if f.is_floating_point() else f.float()
    whole = layer._apply_operator(f)
    stride = layer._per_axis(layer.stride, "stride", 1)
    rate = layer._per_axis(layer.dilation_rate, "dilation", 1)
    growth = []
    for axis in range(-1, -len(stride) - 1, -1):
        reach = rate[axis] * (layer.kernel_size[axis] - 1)
        before, after = margins[axis]
        length = (f.shape[axis] - 1) * stride[axis] + 1 + before + after - reach
        if length < 1:
            raise ValueError(f"the padding leaves nothing of an input of {tuple(f.shape)}")
        growth += [before - reach, length - whole.shape[axis] - (before - reach)]
    found = pad(whole, growth) if any(growth) else whole
    return laid_out(found, is_channels_last(f))


# torch.fx then records one call, instead of tracing the checks of shapes.
torch.fx.wrap("_enlarge")
