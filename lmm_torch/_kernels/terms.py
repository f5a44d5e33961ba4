"""The terms of a selection: how they are made, and which of them is taken."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .border import IGNORED, Border
from .isomorphism import from_density
from .window import Window, three_axes

EXACT_IN_FLOAT32 = 1 << 24
# Quantiles are whole numbers of these parts, so that every back end rounds alike.
PARTS = 10**9
NO_QUANTILE = -1
OWN_QUANTILES = -2


class Rank(NamedTuple):
    """The k-th largest, or the last one where fewer points are left.

    ``per_probe`` gives each output channel its own rank, and ``quantile`` makes the rank follow the
    number of points. ``k`` then bounds those. With ``OWN_QUANTILES``, ``per_probe`` holds a
    quantile for each channel, which may stay on a device.
    """

    k: int = 1
    per_probe: Tensor | None = None
    quantile: int = NO_QUANTILE

    def among(self, points: Tensor) -> Tensor:
        """The rank, from 1, for counts of points shaped ``(N, out, D, H, W)``."""
        own: Any = None if self.per_probe is None else self.per_probe.view(-1, 1, 1, 1)
        if self.quantile != NO_QUANTILE:
            wanted = points * (self.quantile if own is None else own) // PARTS + 1
        elif own is not None:
            wanted = own
        else:
            return points.clamp(1, self.k)
        return torch.minimum(wanted, points).clamp(min=1)


FIRST = Rank()


def quantile_rank(quantile: int, points: Any) -> Any:
    return min(points * quantile // PARTS + 1, points)


# With ``t = 1 - b/M``, ``f (+) b`` is ``t f + b`` and ``-(f (-) b)`` is ``(-f + b) / t``. A black
# pixel counts as infinite. Every back end multiplies and adds the same numbers, so ties fall alike.
def affine(bank: Tensor, sign: int, M: float) -> tuple[Tensor, Tensor]:
    """The scales and the heights. A height above M becomes NaN."""
    light = (M - bank) * (1 / M)
    scales = torch.where((light > 0) & (light < math.inf), light, 1)
    scales = scales if sign > 0 else scales.reciprocal()
    return scales, as_terms(bank, M) if sign > 0 else as_terms(bank, M) * scales


def as_terms(grey: Tensor, M: float) -> Tensor:
    return torch.where(grey > M, math.nan, grey).masked_fill(grey == M, math.inf)


def per_height(scales: Tensor, sign: int) -> Tensor:
    """A result's derivative in its height, over the transmittance of its pixel."""
    return torch.ones_like(scales) if sign > 0 else -scales * scales


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """A kernel may read an image of bfloat16 as it is, but computes and answers in float32."""
    return torch.float32 if dtype == torch.bfloat16 else dtype


def widened(image: Tensor) -> Tensor:
    return image.float() if image.dtype == torch.bfloat16 else image


class Probe(NamedTuple):
    """A probe or a bank of them, in the caller's shape, that needs no further check.

    ``values`` are heights or a bool footprint. A layer gives its weights instead, which are optical
    densities, and its ``support`` as ones and zeros of their dtype. A kernel derives the heights
    from those itself, since that takes torch longer than a small filter.
    """

    values: Tensor
    support: Tensor | None = None

    def like(self, image: Tensor) -> "Probe":
        """On the image's device and, but for a footprint, in its working dtype."""
        values = self.values
        is_kept = values.dtype == torch.bool or not image.is_floating_point()
        dtype = values.dtype if is_kept else working_dtype(image.dtype)
        is_ready = values.dtype == dtype and values.device == image.device
        if is_ready and (self.support is None or self.support.dtype == dtype):
            return self
        support = None if self.support is None else self.support.to(image.device, dtype)
        return Probe(values.to(image.device, dtype), support)

    def heights(self, M: float, dtype: torch.dtype) -> Tensor:
        """Grey levels, with ``-inf`` outside the support."""
        if self.values.dtype == torch.bool:
            return torch.where(self.values, 0.0, -math.inf).to(dtype)
        if self.support is None:
            return self.values
        return from_density(self.values, M, precise=True).masked_fill(self.support < 0.5, -math.inf)

    def growth(self, M: float) -> Tensor:
        """Of weights: the heights over ``-M``, or the heights if that is infinite."""
        weight = self.values.detach()
        return weight if M == math.inf else weight.neg().expm1_()

    def gradient(self, to_heights: Tensor, M: float) -> Tensor:
        """That of the values. It can be differentiated again."""
        if self.support is None or M == math.inf:
            return to_heights
        heights = self.heights(M, to_heights.dtype)
        return to_heights * torch.where(heights.isfinite(), M - heights, 0)


class Selection(NamedTuple):
    """All that a kernel must know about sliding a probe over an image, but for values and rank."""

    # As kernels see them, with five axes each.
    image_shape: tuple[int, ...]
    bank_shape: tuple[int, ...]
    # With the caller's axes.
    result_shape: tuple[int, ...]
    # How many of those are spatial.
    axes: int
    window: Window
    # 1 takes the largest term, and -1 the smallest.
    sign: int
    is_reflected: bool = False
    border: Border = IGNORED
    # If it is finite, the image, the probe and the result are grey levels.
    M: float = math.inf
    # The probe is a footprint. M then only bounds the levels, and black is one like any other.
    is_flat: bool = False

    @staticmethod
    def of(
        image: Sequence[int], probe: Sequence[int], axes: int, window: Window, *rest: Any
    ) -> "Selection":
        """From the caller's shapes, whose last ``axes`` are spatial, and the other fields."""
        is_bank = len(probe) > axes
        leading = image[: -axes - 1] if is_bank else image[:-axes]
        channels = image[-axes - 1] if is_bank else 1
        size = three_axes(image[-axes:])
        kernel = three_axes(probe[-axes:])
        outputs = window.output_size(size, kernel)[-axes:]
        return Selection(
            (math.prod(leading), channels, *size),
            (probe[0], probe[1], *kernel) if is_bank else (1, 1, *kernel),
            (*leading, probe[0], *outputs) if is_bank else (*leading, *outputs),
            axes,
            window,
            *rest,
        )

    def over(self, image: Tensor, window: Window) -> "Selection":
        """The same probe over another image, whose five axes the result then has."""
        return Selection.of(image.shape, self.bank_shape, 3, window, *self[5:])

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The result's five axes."""
        outputs = self.window.output_size(self.image_shape[2:], self.bank_shape[2:])
        return (self.image_shape[0], self.bank_shape[0], *outputs)

    def as_bank(self, heights: Tensor) -> Tensor:
        """In five axes, and the way round that it slides."""
        bank = heights.reshape(self.bank_shape)
        return bank.flip(2, 3, 4) if self.is_reflected else bank


class Selected(NamedTuple):
    values: Tensor
    # For each output the tap that it came from, in five axes; empty unless it was asked for.
    winners: Tensor
    # What the back end derived from the probe, and wants back for its backward pass.
    taps: Any = None
    # The kernel has seen every pixel, and none is above M.
    is_checked: bool = False


class Grey(NamedTuple):
    """The operands of a selection on grey levels, which its gradients depend on."""

    image: Tensor
    probe: Probe
    M: float
