"""The primitives as Triton kernels, as ``reference`` defines them. Importing this loads Triton."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch
import triton.language as tl
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..dispatch.modes import is_capturing
from ..memory import dense
from ..terms import Grey, Rank, Weights
from ..window import Window, ceil_div
from . import backward, forward, launch
from .hats import lost_light
from .launch import IS_INTERPRETED, THREADS
from .parabolas import parabola_sources
from .taps import COLUMNS, Taps, list_taps
from .tiles import tiling

__all__ = [
    "IS_INTERPRETED",
    "is_wide",
    "lost_light",
    "parabola_sources",
    "scatter",
    "select",
    "select_weights",
    "soften",
    "soften_backward",
    "wide_offsets",
]

Shapes = tuple[Sequence[int], Sequence[int]]
Gradients = tuple[Tensor | None, Tensor | None]
# Enough programs to fill a device.
_PROGRAMS = 4096
# Up to this many values, their offsets in bytes fit in 32 bits.
_NARROW_LIMIT = 2**29
# The taps that each index was selected from, so that its backward pass skips the same holes.
_taps_of = WeakTensorKeyDictionary()
_is_forced_wide = ContextVar("lmm_torch_wide", default=False)


def _geometry(shapes: Shapes, window: Window, sign: int) -> list[int]:
    """The last arguments of every kernel."""
    image, bank = shapes
    counts = [image[0], bank[0], bank[1], bank[0] * bank[1] // image[1], math.prod(bank[2:])]
    outputs = window.output_size(image[2:], bank[2:])
    return [sign, *counts, *image[2:], *outputs, *window.stride, *window.before]


@contextlib.contextmanager
def wide_offsets() -> Iterator[None]:
    """Take the kernels with 64-bit offsets whatever the size, so that small inputs can try them."""
    token = _is_forced_wide.set(True)
    try:
        yield
    finally:
        _is_forced_wide.reset(token)


def is_wide(shapes: Shapes, window: Window, image: Tensor | None = None) -> bool:
    """Whether offsets need 64 bits. ``image`` is given if it is read through its own strides."""
    (batch, channels, *size), bank = shapes
    padded = math.prod(map(sum, zip(size, window.before, window.after, strict=True)))
    pixels = max(3 * bank[0], channels) * batch * padded  # A soft state holds three maps.
    span = 0
    if image is not None:
        span = sum((n - 1) * step for n, step in zip(image.shape, image.stride(), strict=True))
    return max(pixels, span, COLUMNS.value * math.prod(bank)) >= _NARROW_LIMIT


def _layout(like: Tensor, needs_64_bits: bool, is_plain: bool) -> dict[str, Any]:
    """32-bit offsets where they suffice, and four outputs a thread where the registers do."""
    is_narrow = not (needs_64_bits or _is_forced_wide.get())
    per_thread = 4 if is_plain and is_narrow and like.dtype == torch.float32 else 1
    return {"INT": tl.int32 if is_narrow else tl.int64, "BLOCK": per_thread * THREADS}


def _forward(
    image: Tensor,
    bank: Tensor | Weights,
    window: Window,
    rank: Rank,
    sign: int,
    with_index: bool = False,
    M: float = math.inf,
    temperature: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Taps]:
    image, shapes, is_ranked = image.resolve_neg(), (image.shape, bank.shape), rank.k > 1
    shape = (len(image), bank.shape[0], *window.output_size(image.shape[2:], bank.shape[2:]))
    taps, values = list_taps(bank, image.stride()[2:], window, sign, M), image.new_empty(shape)
    index = image.new_empty(shape if with_index else (0, *shape[1:]), dtype=torch.int32)
    state = values if temperature is None else image.new_empty((2 + is_ranked, *shape))
    k, ranks = (rank.k, taps.places) if rank.per_probe is None else (0, rank.per_probe.contiguous())
    layout = _layout(image, is_wide(shapes, window, image), not is_ranked and temperature is None)
    tiles = tiling(len(image), shape[2:], layout["BLOCK"])
    launch.launch(
        forward.select,
        shape[1] * tiles.tiles,
        image.device,
        *(image, *taps[:3], ranks, values if temperature is None else temperature),
        *(values, index, state, k, rank.quantile, *image.stride(), *window.reach(bank.shape[2:])),
        *(*tiles, *_geometry(shapes, window, sign)),
        M=float(M),
        RANKED=is_ranked,
        INDEXED=with_index,
        SOFT=temperature is not None,
        **layout,
    )
    return values, index, state, taps


def _backward(
    given: Sequence[Tensor | None],
    taps: Taps,
    shapes: Shapes,
    window: Window,
    sign: int,
    needs: Sequence[bool],
    M: float = math.inf,
) -> Gradients:
    """``given`` is the gradient, the index or the soft state, the image and the temperature."""
    operands = [taps.terms if each is None else dense(each) for each in given]
    (grad, record, *_), (image_shape, bank_shape), is_soft = operands, shapes, given[3] is not None
    kinds = {"M": float(M), "RANKED": is_soft and len(record) > 2, "SOFT": is_soft}
    kinds |= _layout(grad, is_wide(shapes, window), not is_soft)
    geometry, block = _geometry(shapes, window, sign), int(kinds["BLOCK"])
    to_image = to_bank = None
    if needs[0]:
        to_image, tiles = grad.new_empty(image_shape), tiling(len(grad), image_shape[2:], block)
        programs, arguments = image_shape[1] * tiles.tiles, (*operands, *taps[:3], to_image, *tiles)
        launch.launch(backward.to_pixels, programs, grad.device, *arguments, *geometry, **kinds)
    if needs[1]:
        tiles = tiling(len(grad), grad.shape[2:], block)
        parts = min(tiles.tiles, ceil_div(_PROGRAMS, math.prod(bank_shape)))
        sums = grad.new_empty((parts, *bank_shape))
        launch.launch(
            backward.to_taps,
            sums.numel(),
            grad.device,
            *(*operands, *taps[:2], taps.terms if taps.growth is None else taps.growth, sums),
            *(parts, int(taps.growth is not None), int(taps.is_reflected), *tiles, *geometry),
            **kinds,
        )
        to_bank = sums.sum(0)
    return to_image, to_bank


def select(
    image: Tensor,
    bank: Tensor,
    window: Window,
    rank: Rank,
    sign: int,
    with_index: bool,
    M: float = math.inf,
) -> tuple[Tensor, Tensor]:
    values, index, _, taps = _forward(image, bank, window, rank, sign, with_index, M)
    if with_index and not is_capturing(image.device):
        _taps_of[index] = taps
    return values, index


def select_weights(
    image: Tensor, weights: Weights, window: Window, rank: Rank, sign: int, with_index: bool
) -> tuple[Tensor, Tensor, Callable[..., Gradients]]:
    """``select`` from a layer's weights, and its backward pass."""
    values, index, _, taps = _forward(image, weights, window, rank, sign, with_index, weights.M)
    settings, M = (taps, (image.shape, weights.shape), window, sign), weights.M

    def scatter(grad: Tensor, index: Tensor, image: Tensor | None, needs: Any) -> Gradients:
        return _backward((grad, index, image, None), *settings, needs, M)

    return values, index, scatter


def soften(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: Tensor
) -> tuple[Tensor, Tensor]:
    return _forward(image, bank, window, rank, sign, temperature=temperature)[::2]


def scatter(
    grad: Tensor,
    index: Tensor,
    image_shape: Sequence[int],
    bank_shape: Sequence[int],
    window: Window,
    sign: int,
    grey: Grey | None = None,
    needs: tuple[bool, bool] = (True, True),
) -> Gradients:
    image, bank, M = grey or (None, None, math.inf)
    taps = _taps_of.get(index)
    if taps is None:
        bank = grad.new_zeros(bank_shape) if bank is None else bank
        taps = list_taps(bank, (0, 0, 0), window, sign, M)
    shapes = (image_shape, bank_shape)
    return _backward((grad, index, image, None), taps, shapes, window, sign, needs, M)


def soften_backward(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    window: Window,
    sign: int,
    temperature: Tensor,
) -> Gradients:
    taps, shapes = list_taps(bank, (0, 0, 0), window, sign, math.inf), (image.shape, bank.shape)
    return _backward((grad, state, image, temperature), taps, shapes, window, sign, (True, True))
