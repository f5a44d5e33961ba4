"""The kernels of the primitives that slide a probe, and the examples that each is tried on."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from .. import primitives
from ..memory import dense
from ..terms import Grey, Probe, Rank, Selected, Selection
from ..window import Window, ceil_div
from . import backward, forward, launch
from .guard import FLOATS, Kind, drawn, drawn_image, guarded
from .launch import THREADS
from .taps import COLUMNS, Taps, list_taps
from .tiles import tiling

Shapes = tuple[Sequence[int], Sequence[int]]
Gradients = tuple[Tensor | None, Tensor | None]
# Enough programs to fill a device.
_PROGRAMS = 4096
# Up to this many values, their offsets in bytes fit in 32 bits.
_NARROW_LIMIT = 2**29
_EITHER = (False, True)
_BOUNDS = (math.inf, 256)
# Sums are added in another order than the reference's.
_ROUNDING = 500


def _geometry(shapes: Shapes, window: Window, sign: int) -> list[int]:
    """The last arguments of every kernel."""
    image, bank = shapes
    counts = [image[0], bank[0], bank[1], bank[0] * bank[1] // image[1], math.prod(bank[2:])]
    outputs = window.output_size(image[2:], bank[2:])
    return [sign, *counts, *image[2:], *outputs, *window.stride, *window.before]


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
    is_narrow = not (needs_64_bits or launch.is_forced_wide.get())
    per_thread = 4 if is_plain and is_narrow and like.dtype == torch.float32 else 1
    return {"INT": tl.int32 if is_narrow else tl.int64, "BLOCK": per_thread * THREADS}


def _forward(
    image: Tensor,
    probe: Probe,
    selection: Selection,
    rank: Rank,
    with_index: bool = False,
    temperature: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Taps]:
    image = image.detach().resolve_neg()
    shapes, window, sign = selection[:2], selection.window, selection.sign
    is_ranked = rank.k > 1
    shape = selection.output_shape
    taps = list_taps(probe, selection, image.stride()[2:], image.dtype)
    values = image.new_empty(shape)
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
        *(values, index, state, k, rank.quantile, *image.stride(), *window.reach(shapes[1][2:])),
        *(*tiles, *_geometry(shapes, window, sign)),
        M=float(selection.M),
        RANKED=is_ranked,
        INDEXED=with_index,
        SOFT=temperature is not None,
        **layout,
    )
    return values, index, state, taps


def _backward(
    given: Sequence[Tensor | None],
    taps: Taps,
    selection: Selection,
    needs: Sequence[bool],
) -> Gradients:
    """``given`` is the gradient, the index or the soft state, the image and the temperature."""
    shapes, window, sign, M = selection[:2], selection.window, selection.sign, selection.M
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


# The shapes of an image and a bank, and a window: one small with everything, one of several tiles.
_EXAMPLES = (
    ((2, 4, 1, 4, 9), (2, 2, 1, 2, 2), Window((1, 1, 2), (1, 2, 1), (0, 1, 1), (0, 1, 1))),
    ((1, 1, 1, 3, 260), (1, 1, 1, 2, 2), Window((1, 1, 1), (1, 1, 1), (0, 0, 1), (0, 0, 0))),
)


def _kinds(**traits: Sequence[Any]) -> list[dict[str, Any]]:
    traits |= {"dtype": FLOATS, "is_wide": _EITHER}
    return [dict(zip(traits, each, strict=True)) for each in itertools.product(*traits.values())]


def _examples(kind: Kind) -> Iterator[tuple[Any, ...]]:
    """Arguments of ``select_floats``: heights as they are, and reflected weights."""
    for (shape, bank_shape, window), are_weights in zip(_EXAMPLES, (True, False), strict=True):
        bank = drawn(kind, *bank_shape)
        bank[0, -1, 0, 0, 1] = -math.inf
        # Weights of 0 give the same heights on every device.
        weights = bank.clamp(min=0) if kind.M == math.inf else torch.zeros_like(bank)
        probe = Probe(weights, bank.isfinite().to(bank.dtype)) if are_weights else Probe(bank)
        selection = Selection.of(shape, bank_shape, 3, window, -1, are_weights)._replace(M=kind.M)
        rank = Rank(3 if kind.is_ranked else 1)
        yield drawn_image(kind, *shape), probe, selection, rank, kind.with_index


def _traits(image: Tensor, probe: Probe, selection: Selection, rank: Rank, with_index: bool) -> Any:
    wide = is_wide(selection[:2], selection.window, image)
    return {"is_ranked": rank.k > 1, "with_index": with_index, "M": selection.M, "is_wide": wide}


@guarded(
    primitives.select_floats,
    _examples,
    _kinds(is_ranked=_EITHER, with_index=_EITHER, M=_BOUNDS),
    _traits,
)
def select(
    image: Tensor, probe: Probe, selection: Selection, rank: Rank, with_index: bool
) -> Selected:
    values, index, _, taps = _forward(image, probe, selection, rank, with_index)
    return Selected(values, index, taps)


def _scatter_examples(kind: Kind) -> Iterator[tuple[Any, ...]]:
    for image, probe, selection, rank, _ in _examples(kind):
        index = primitives.select_floats.reference(image, probe, selection, rank, True).winners
        grey = None if kind.M == math.inf else Grey(image, probe, kind.M)
        yield drawn(kind, *index.shape), index, None, grey, selection, (True, True)


def _scatter_traits(*arguments: Any) -> dict[str, Any]:
    *_, grey, selection, _ = arguments
    return {"M": grey.M if grey else math.inf, "is_wide": is_wide(selection[:2], selection.window)}


@guarded(primitives.scatter, _scatter_examples, _kinds(M=_BOUNDS), _scatter_traits, _ROUNDING)
def scatter(
    grad: Tensor,
    index: Tensor,
    taps: Any,
    grey: Grey | None,
    selection: Selection,
    needs: tuple[bool, bool],
) -> Gradients:
    image, probe, M = grey or (None, None, math.inf)
    selection = selection._replace(M=M)
    if taps is None:
        probe = probe or Probe(grad.new_zeros(selection.bank_shape))
        taps = list_taps(probe, selection, (0, 0, 0), grad.dtype)
    return _backward((grad, index, image, None), taps, selection, needs)


def _soft_examples(kind: Kind) -> Iterator[tuple[Any, ...]]:
    for image, probe, selection, rank, _ in _examples(kind):
        bank = probe.heights(math.inf, kind.dtype)
        yield image, bank, selection.window, rank, -1, image.new_full((), 2.0)


def _soft_traits(image: Tensor, bank: Tensor, window: Window, rank: Rank, *_: Any) -> Any:
    return {"is_ranked": rank.k > 1, "is_wide": is_wide((image.shape, bank.shape), window, image)}


@guarded(primitives.soften, _soft_examples, _kinds(is_ranked=_EITHER), _soft_traits, _ROUNDING)
def soften(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: Tensor
) -> tuple[Tensor, Tensor]:
    selection = Selection.of(image.shape, bank.shape, 3, window, sign)
    return _forward(image, Probe(bank), selection, rank, temperature=temperature)[::2]


def _soft_backward_examples(kind: Kind) -> Iterator[tuple[Any, ...]]:
    for image, bank, window, rank, sign, temperature in _soft_examples(kind):
        values, state = primitives.soften.reference(image, bank, window, rank, sign, temperature)
        yield drawn(kind, *values.shape), image, bank, state, window, sign, temperature


def _soft_backward_traits(*arguments: Any) -> dict[str, Any]:
    _, image, bank, state, window, *_ = arguments
    return {"is_ranked": len(state) > 2, "is_wide": is_wide((image.shape, bank.shape), window)}


@guarded(
    primitives.soften_backward,
    _soft_backward_examples,
    _kinds(is_ranked=_EITHER),
    _soft_backward_traits,
    _ROUNDING,
)
def soften_backward(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    window: Window,
    sign: int,
    temperature: Tensor,
) -> Any:
    selection = Selection.of(image.shape, bank.shape, 3, window, sign)
    taps = list_taps(Probe(bank), selection, (0, 0, 0), grad.dtype)
    return _backward((grad, state, image, temperature), taps, selection, (True, True))
