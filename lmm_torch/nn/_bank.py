"""A layer's bank of probes: its support, its first weights, and its share for each input."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_tensor
from .._conditions import require_now
from .._kernels.terms import Probe
from .._operands import as_heights, float_dtypes

# ``ranks`` says how many points each of the operator's probes needs.
_SMALLEST_KEPT_GATE = 0.01
_KNEE = 0.1


def _by_probe(points: Tensor, ranks: tuple[int, ...], out_channels: int) -> Tensor:
    return points.reshape(len(ranks), out_channels, -1)


def check_support(
    support: Tensor, shape: tuple[int, ...], ranks: tuple[int, ...], out_channels: int
) -> None:
    check_tensor(support, "support")
    sizes = zip(reversed(support.shape), reversed(shape), strict=False)
    fits = support.dim() <= len(shape) and all(n in (1, full) for n, full in sizes)
    if support.dtype != torch.bool or not fits:
        raise ValueError(
            f"support must be a bool tensor that broadcasts to {shape}, got {support.dtype} "
            f"of shape {tuple(support.shape)}"
        )
    points = _by_probe(support.expand(shape), ranks, out_channels).sum(2)
    require_now(points > 0, "support must hold at least one point of every probe")
    for count, k in zip(points, ranks, strict=True):
        require_now(count >= k, f"k must be 1 to the size of the support, got {k}")


def openness(gate: Tensor, support: Tensor, ranks: tuple[int, ...], out_channels: int) -> Tensor:
    """The gates, 0 where closed, with as many held open as each probe needs."""
    gates = _by_probe(gate.masked_fill(~support, -math.inf), ranks, out_channels)
    last = [gates[part].detach().topk(k).values[:, -1:] for part, k in enumerate(ranks)]
    lift = (_SMALLEST_KEPT_GATE - torch.stack(last)).relu()
    return (gates + lift).relu().reshape(gate.shape)


def leaky_log(gate: Tensor) -> Tensor:
    """For the gradient, a closed gate is merely a low point, so that it can open again."""
    return gate.clamp(min=_KNEE).log() + (gate - _KNEE).clamp(max=0)


# A hard maximum trains only the taps that win. So every initialisation keeps the taps of a probe
# within a few grey levels of each other, where each wins somewhere in an ordinary image.
NAMES = ("random", "flat", "paraboloid")
_TAP_SPREAD = 0.02
_CHANNEL_SPREAD = 0.25
_FEATURE_SPREAD = 2.0
_PARABOLOID_DEPTH = 0.05


def unit_offsets(kernel_size: Sequence[int], device: torch.device | None = None) -> Tensor:
    """Offsets from the centre, ``(axes, *kernel_size)``, where 1 is the longest half-side."""
    axes = [torch.arange(n, device=device) - n // 2 for n in kernel_size]
    return torch.stack(torch.meshgrid(axes, indexing="ij")) / max(max(kernel_size) // 2, 1)


def _likings(weight: Tensor, axes: int, M: float) -> Tensor:
    """Without an offset for each input, all outputs of a group would start as the same maximum."""
    offsets = weight.new_empty(weight.shape[:-axes]).uniform_(0, _CHANNEL_SPREAD)
    offsets -= offsets.amax(-1, keepdim=True)
    if M == math.inf:
        # The maximum of many features is much the same everywhere, so each output starts on one.
        outputs, inputs = (torch.arange(n, device=weight.device) for n in offsets.shape[-2:])
        is_own = outputs[:, None] % len(inputs) == inputs
        offsets = torch.where(is_own, 0, _FEATURE_SPREAD * (offsets / _CHANNEL_SPREAD - 0.5))
    return offsets.view(*offsets.shape, *[1] * axes)


def fill(weight: Tensor, axes: int, name: str, M: float) -> None:
    weight.zero_()
    if name == "flat":
        return
    if name == "random":
        weight.uniform_(-_TAP_SPREAD, 0)
    else:
        weight -= _PARABOLOID_DEPTH * unit_offsets(
            weight.shape[-axes:], weight.device
        ).square().sum(0)
    weight += _likings(weight, axes, M)


def stack_probes(parts: Sequence[Tensor], channel_axes: int) -> Tensor:
    """Stack probes as heights, growing smaller ones around their centres."""
    shapes = [tuple(part.shape) for part in parts]
    alike = len({(len(shape), shape[:channel_axes]) for shape in shapes}) == 1
    if not alike or not 1 <= len(shapes[0]) - channel_axes <= 3:
        raise ValueError(
            "b must be a probe of 1 to 3 axes or a bank (out, in // groups, *kernel), and several "
            f"must be alike; got {', '.join(map(str, shapes))}"
        )
    dtype = float_dtypes(*parts)[0]
    full = [max(lengths) for lengths in zip(*shapes, strict=True)]
    stack = torch.full((len(parts), *full), -math.inf, dtype=dtype, device=parts[0].device)
    for target, part in zip(stack, parts, strict=True):
        starts = [total // 2 - n // 2 for total, n in zip(full, part.shape, strict=True)]
        middle = tuple(slice(at, at + n) for at, n in zip(starts, part.shape, strict=True))
        target[middle] = as_heights(part.detach())
    return stack


def unstacked(stack: Probe) -> list[Probe]:
    supports: Any = stack.support
    return [Probe(*each) for each in zip(stack.values.unbind(), supports.unbind(), strict=True)]


def unevenly(operator: Callable[[Probe], Tensor], probe: Probe, inputs: int, axes: int) -> Tensor:
    """A depthwise operator whose outputs are no multiple of its inputs. The first get one more.

    Each of the others repeats a probe, whose result is dropped.
    """
    outputs = probe.values.shape[-axes - 2]
    fewest, longer = divmod(outputs, inputs)
    counts = [fewest + (channel < longer) for channel in range(inputs)]
    starts = [sum(counts[:channel]) for channel in range(inputs)]
    rows = [
        start + n % count
        for start, count in zip(starts, counts, strict=True)
        for n in range(fewest + 1)
    ]
    evened: Any = [
        part.movedim(-axes - 2, 0)[rows].movedim(0, -axes - 2) for part in probe if part is not None
    ]
    result = operator(Probe(*evened))
    shares = result.split(fewest + 1, -axes - 1)
    kept = [share.narrow(-axes - 1, 0, count) for share, count in zip(shares, counts, strict=True)]
    return torch.cat(kept, -axes - 1)
