"""The selection in plain torch: any device, and memory bounded by a chunk.

The host never waits for the device, except on MPS, where it reads the bank.

This file defines what every other path must return:

* a term is ``sign * image + height``, and is ``-inf`` if either part is;
* the result is ``sign`` times the k-th largest term, or the smallest if fewer than k points are
  left;
* NaN under the support gives NaN, and a zero is never negative;
* the index is the first tap whose term equals the result, and -1 where the result is not finite.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..border import IGNORED
from ..dispatch.backends import Primitive
from ..isomorphism import clamp_to_black, void_above
from ..terms import Grey, Probe, Rank, Selected, Selection, affine, as_terms, per_height, widened
from ..window import Window
from . import portable

# A chunk should stay in cache on a CPU, and fill the device elsewhere.
_CPU_TERMS = 1 << 21
_DEVICE_TERMS = 1 << 24


def _unfold(padded: Tensor, bank: Tensor, window: Window) -> Tensor:
    """View as ``(C // groups, kd, kh, kw, N, groups, out // groups, *output size)``."""
    for axis, reach in enumerate(window.reach(bank.shape[2:])):
        padded = padded.unfold(2 + axis, reach + 1, window.stride[axis])
        padded = padded[..., :: window.rate[axis]]
    patches = padded.unflatten(1, (-1, 1, bank.shape[1])).permute(3, 7, 8, 9, 0, 1, 2, 4, 5, 6)
    return patches.expand(*patches.shape[:6], len(bank) // patches.shape[5], -1, -1, -1)


def _chunks(shape: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Cut an array into boxes of at most ``limit`` elements."""
    cuts = []
    for length in reversed(shape):
        step = max(1, min(length, limit))
        cuts.append([slice(start, start + step) for start in range(0, length, step)])
        limit //= max(length, 1)
    return itertools.product(*reversed(cuts))


def _first_equal(terms: Tensor, value: Tensor) -> Tensor:
    # Unlike argmax, a maximum over a countdown is vectorised along this axis. It overwrites terms.
    countdown = torch.arange(len(terms), 0, -1, dtype=terms.dtype, device=terms.device)
    best = terms.eq_(value).mul_(countdown.view(-1, *[1] * value.dim())).amax(0)
    return (len(terms) - best).masked_fill_(~value.isfinite(), -1)


def points_of(image: Tensor, bank: Tensor, window: Window) -> Tensor:
    """How many points of each probe lie in the image, ``(1, out, *output size)``."""
    size = window.output_size(image.shape[2:], bank.shape[2:])
    points = (bank != -math.inf).sum(1)
    for axis in range(3):
        corners = torch.arange(size[axis], device=image.device) * window.stride[axis]
        taps = torch.arange(bank.shape[2 + axis], device=image.device) * window.rate[axis]
        under = corners + (taps[:, None] - window.before[axis])
        inside = (under >= 0) & (under < image.shape[2 + axis])
        # The first of the probe's axes goes, and the outputs' axis comes last.
        points = sum(
            plane[..., None] * row for plane, row in zip(points.unbind(1), inside, strict=True)
        )  # type: ignore[assignment]
    return points[None]


def _readable(bank: Tensor) -> Any:
    """The bank as an array, where memory is shared with the host. Elsewhere that would wait."""
    return bank.numpy(force=True) if (bank.is_cpu or bank.is_mps) and bank.numel() else None


def _is_one_flat_probe(known: Any, channels: int) -> bool:
    if known is None or known.shape[:2] != (channels, 1) or not (known == known[0]).all():
        return False
    heights = known[known != -math.inf]
    return bool(heights.size and not heights.any())


def on_floats(image: Tensor, selection: Selection, keeps_M: bool) -> tuple[Tensor, Selection]:
    """An image of floats in five axes, with its border made real, and the selection that is left.

    Unless it ``keeps_M``, one under a footprint becomes classical.
    """
    image = image.reshape(selection.image_shape)
    image = widened(image) if image.is_floating_point() else image.float()
    M = selection.M
    if selection.is_flat and not keeps_M:
        image, M = void_above(image, M), math.inf
    image, window = selection.border.extend(image, selection.window)
    return image, selection.over(image, window)._replace(border=IGNORED, M=M, is_flat=False)


def as_asked(values: Tensor, dtype: torch.dtype, selection: Selection, keeps_M: bool) -> Tensor:
    """The way back from ``on_floats``. An empty window gives an end of an integer's range."""
    if values.shape != selection.result_shape:
        values = values.reshape(selection.result_shape)
    if dtype == torch.bool:
        return values > 0
    if not dtype.is_floating_point:
        return values.clamp(0, torch.iinfo(dtype).max).to(dtype)
    return clamp_to_black(values, selection.M) if selection.is_flat and not keeps_M else values


@Primitive
def select(
    image: Tensor, probe: Probe, selection: Selection, rank: Rank, with_index: bool
) -> Selected:
    """The term of that rank in each window and, if asked, the tap that it came from.

    The image is floats, or under a footprint also bool, uint8 or uint16. It may be bfloat16 if
    ``M`` is infinite. A pixel above ``M`` gives NaN. With an index the border must be ignored.
    """
    keeps_M = not with_index  # Only the gradient tells a black pixel from an infinite one.
    floats, rest = on_floats(image, selection, keeps_M)
    values, index, taps, _ = select_floats(floats, probe, rest, rank, with_index)
    # Detached, so that autograd does not take it for a view.
    return Selected(as_asked(values, image.dtype, selection, keeps_M).detach(), index, taps)


@Primitive
def select_floats(
    image: Tensor, probe: Probe, selection: Selection, rank: Rank, with_index: bool
) -> Selected:
    """``select`` after ``on_floats``. It is all that a back end needs a kernel for."""
    bank = selection.as_bank(probe.heights(selection.M, image.dtype)).detach()
    settings = (selection.window, rank, selection.sign, with_index, selection.M)
    return Selected(*by_unfolding(image.detach(), bank, *settings))


def by_unfolding(
    image: Tensor,
    bank: Tensor,
    window: Window,
    rank: Rank,
    sign: int,
    with_index: bool,
    M: float = math.inf,
) -> tuple[Tensor, Tensor]:
    """With a finite ``M`` all are grey levels, and the terms are those of ``affine``."""
    scales = None
    if M != math.inf:
        image, (scales, bank) = as_terms(image, M), affine(bank, sign, M)
    padded = pad(image * sign, window.torch_padding(), value=-math.inf)
    known = _readable(bank)
    if rank.k == 1 and not with_index and _is_one_flat_probe(known, image.shape[1]):
        values = portable.largest(padded, known[0, 0] == 0, window).mul_(sign).add_(0.0)
        return values.clamp_(max=M), values.new_empty((0, *values.shape[1:]), dtype=torch.int32)
    patches = _unfold(padded, bank, window)
    absorbing = _unfold(padded == -math.inf, bank, window)
    shape, taps = patches.shape[4:], math.prod(bank.shape[1:])

    def per_tap(numbers: Tensor) -> Tensor:
        by_channel = numbers.movedim(0, -1).reshape(*bank.shape[1:], 1, *shape[1:3], 1, 1, 1)
        return by_channel.expand_as(patches)

    heights, holes = per_tap(bank), per_tap(bank == -math.inf)
    scales = None if scales is None else per_tap(scales)
    if rank.k > 1:
        places = rank.among(points_of(image, bank, window)) - 1
        places = places.unflatten(1, shape[1:3]).expand(shape)
    # Only NaN and +inf can keep -inf from absorbing, and a CPU can look for them at no cost.
    tame = known is not None and (abs(known) < math.inf).all()
    tame = tame or (image.is_cpu and bool((padded < math.inf).all() & (bank < math.inf).all()))

    values = image.new_empty(shape)
    index = image.new_empty(shape if with_index else (0, *shape[1:]), dtype=torch.int32)
    for box in _chunks(shape, (_CPU_TERMS if image.is_cpu else _DEVICE_TERMS) // taps):
        at: Any = (..., *box)
        terms = image.new_empty(patches[at].shape)
        pixels = patches[at] if scales is None else torch.mul(patches[at], scales[at], out=terms)
        torch.add(pixels, heights[at], out=terms)
        if not tame:
            terms.masked_fill_(absorbing[at], -math.inf).masked_fill_(holes[at], -math.inf)
        terms = terms.flatten(0, 3)
        value = terms.amax(0)
        if rank.k > 1:
            # On Apple's GPUs, topk takes four axes at most.
            ranked = terms.flatten(1).topk(min(rank.k, taps), 0).values
            ranked = ranked.gather(0, places[box].reshape(1, -1)).view(value.shape)
            value = torch.where(value.isnan(), value, ranked)
        values[box] = value * sign + 0.0
        if with_index:
            index[box] = _first_equal(terms, value)
    return values.flatten(1, 2).clamp_(max=M), index.flatten(1, 2)


def _sources(
    index: Tensor, image_shape: Sequence[int], bank_shape: Sequence[int], window: Window
) -> tuple[Tensor, Tensor]:
    """The flat positions, in the image and in the bank, that each output was selected from."""

    def along(axis: int) -> Tensor:
        steps = torch.arange(index.shape[axis], device=index.device)
        return steps.view(-1, *[1] * (4 - axis))

    outputs, depth, *kernel = bank_shape
    tap = index.clamp(min=0).long()
    group = along(1) // (outputs * depth // image_shape[1])
    pixel = along(0) * image_shape[1] + group * depth + tap // math.prod(kernel)
    for axis in range(3):
        step = tap // math.prod(kernel[axis + 1 :]) % kernel[axis] * window.rate[axis]
        corner = along(2 + axis) * window.stride[axis] - window.before[axis]
        pixel = pixel * image_shape[2 + axis] + corner + step
    return pixel.masked_fill(index < 0, 0), along(1) * math.prod(bank_shape[1:]) + tap


def _add_up(flow: Tensor, places: Tensor, shape: Sequence[int]) -> Tensor:
    return (
        flow.new_zeros(math.prod(shape)).index_add(0, places.flatten(), flow.flatten()).view(shape)
    )


def grey_factors(grey: Grey, index: Tensor, selection: Selection) -> tuple[Tensor, Tensor]:
    """Each output's derivative in its pixel, and ``sign`` times that in its height."""
    image, probe, M = grey
    sign = selection.sign
    pixel, tap = _sources(index, selection.image_shape, selection.bank_shape, selection.window)
    scales, _ = affine(selection.as_bank(probe.heights(M, image.dtype)), sign, M)
    light = 1 - image.flatten()[pixel].masked_fill(index < 0, 0) / M
    return scales.flatten()[tap], light * sign * per_height(scales, sign).flatten()[tap]


def to_probe(to_bank: Tensor, grey: Grey | None, selection: Selection) -> Tensor:
    """The gradient of a probe's values, in five axes, from that of the bank that slid."""
    to_heights = selection.as_bank(to_bank)
    if grey is None:
        return to_heights
    probe = grey.probe
    return probe.gradient(to_heights.reshape(probe.values.shape), grey.M).view(to_bank.shape)


@Primitive
def scatter(
    grad: Tensor,
    index: Tensor,
    taps: Any,
    grey: Grey | None,
    selection: Selection,
    needs: tuple[bool, bool],
) -> tuple[Tensor | None, Tensor | None]:
    """Send each output's gradient to the pixel and the tap that it was selected from.

    Tensors have five axes. ``taps`` is what ``select`` gave, or None. ``grey`` is for a selection
    on grey levels, and ``needs`` says which of the two gradients are wanted.
    """
    pixel, tap = _sources(index, selection.image_shape, selection.bank_shape, selection.window)
    to_pixel = to_tap = grad.masked_fill(index < 0, 0)
    if grey is not None:
        to_pixel, to_tap = (to_pixel * each for each in grey_factors(grey, index, selection))
    to_image = _add_up(to_pixel, pixel, selection.image_shape) if needs[0] else None
    if not needs[1]:
        return to_image, None
    # A tap sums over every pixel, which float32 does badly. Apple's GPUs have nothing wider.
    to_bank = _add_up(to_tap if grad.is_mps else to_tap.double(), tap, selection.bank_shape)
    return to_image, to_probe((to_bank * selection.sign).to(grad.dtype), grey, selection)


def gather(image: Tensor, bank: Tensor, index: Tensor, window: Window, sign: int) -> Tensor:
    """The transpose of ``scatter``: what a change of image and bank does to the outputs."""
    pixel, tap = _sources(index, image.shape, bank.shape, window)
    return (image.flatten()[pixel] + sign * bank.flatten()[tap]).masked_fill(index < 0, 0)
