"""The primitives as torch operators, so that compile, export and vmap see one opaque call.

``torch.library.custom_op`` would do, but its first call imports the compiler, which takes seconds.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import primitives
from ..primitives.portable import TAPS
from ..terms import NO_QUANTILE, Probe, Rank, Selection
from ..window import unpack
from . import modes
from .backends import run_on

_library = torch.library.Library("lmm_torch", "DEF")
NO_FORWARD_MODE = "an exported or compiled lmm_torch operator has no jvp; use the module itself"
Pair = tuple[Tensor, Tensor]


def _define(
    schema: str, run: Callable[..., Pair], fake: Callable[..., Pair], axes: str, result_axes: str
) -> Any:
    """Register an operator. ``axes`` holds the channel axis of each leading tensor argument."""
    name = schema.partition("(")[0]
    _library.define(f"{schema} -> (Tensor, Tensor)", tags=(torch.Tag.pt2_compliant_tag,))

    def guarded(*args: Any) -> Pair:
        if modes.would_drop_tangents():
            raise NotImplementedError(NO_FORWARD_MODE)
        return run(*args)

    _library.impl(name, guarded, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.lmm_torch, name).default
    torch.library.register_fake(operator, fake, lib=_library)

    def as_more_groups(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> Any:
        # Each sample of the vmap becomes further groups, so each may have its own probe.
        count, merged = info.batch_size, list(args)
        for place, axis in enumerate(map(int, axes)):
            tensor, mapped = args[place], in_dims[place]
            if tensor is not None:
                if mapped is None:
                    tensor, mapped = tensor.expand(count, *tensor.shape), 0
                merged[place] = tensor.movedim(mapped, axis).flatten(axis, axis + 1)
        out_dims = tuple(map(int, result_axes))
        results = zip(operator(*merged), out_dims, strict=True)
        return tuple(r.unflatten(a, (count, r.shape[a] // count)) for r, a in results), out_dims

    torch.library.register_vmap(operator, as_more_groups, lib=_library)
    return operator


def _promised(maps: Tensor, channels_last: bool) -> Tensor:
    """A graph relies on the layout, whatever a kernel prefers."""
    layout = torch.channels_last_3d if channels_last else torch.contiguous_format
    return maps.contiguous(memory_format=layout)


def _select(
    image: Tensor,
    bank: Tensor,
    ranks: Tensor | None,
    window: list[int],
    k: int,
    sign: int,
    with_index: bool,
    quantile: int = NO_QUANTILE,
    channels_last: bool = False,
) -> Pair:
    rank = Rank(k, ranks, quantile)
    selection = Selection.of(image.shape, bank.shape, 3, unpack(window), sign)
    values, index, *_ = primitives.select_floats(image, Probe(bank), selection, rank, with_index)
    index = index if with_index else index.new_empty((0, *values.shape[1:]))
    return _promised(values, channels_last), _promised(index.int(), channels_last)


def _select_fake(
    image: Tensor,
    bank: Tensor,
    ranks: Tensor | None,
    window: list[int],
    k: int,
    sign: int,
    with_index: bool,
    quantile: int = NO_QUANTILE,
    channels_last: bool = False,
) -> Pair:
    shape = (bank.shape[0], *unpack(window).output_size(image.shape[2:], bank.shape[2:]))
    index = image.new_empty((image.shape[0] if with_index else 0, *shape), dtype=torch.int32)
    values = image.new_empty((image.shape[0], *shape))
    return _promised(values, channels_last), _promised(index, channels_last)


def _scatter_shapes(grad: Tensor, size: list[int], probe: list[int], fan_out: int) -> Any:
    batch, outputs = grad.shape[:2]
    return (batch, outputs // fan_out * probe[0], *size), (outputs, *probe)


def _scatter(
    grad: Tensor,
    index: Tensor,
    size: list[int],
    probe: list[int],
    fan_out: int,
    window: list[int],
    sign: int,
    backend: str,
    channels_last: bool = False,
) -> Pair:
    if index.shape != grad.shape:
        raise RuntimeError("this selection ran without indices, so it has no gradient")
    selection = Selection.of(*_scatter_shapes(grad, size, probe, fan_out), 3, unpack(window), sign)
    grads: Any = run_on(
        backend, primitives.scatter, grad, index, None, None, selection, (True, True)
    )
    return _promised(grads[0], channels_last), grads[1].contiguous()


def _scatter_fake(
    grad: Tensor,
    index: Tensor,
    size: list[int],
    probe: list[int],
    fan_out: int,
    window: list[int],
    sign: int,
    backend: str,
    channels_last: bool = False,
) -> Pair:
    image_shape, bank_shape = _scatter_shapes(grad, size, probe, fan_out)
    return _promised(grad.new_empty(image_shape), channels_last), grad.new_empty(bank_shape)


def _soft_select(
    image: Tensor,
    bank: Tensor,
    ranks: Tensor | None,
    temperature: Tensor,
    window: list[int],
    k: int,
    sign: int,
    quantile: int,
) -> Pair:
    rank = Rank(k, ranks, quantile)
    found = primitives.soften(image, bank, unpack(window), rank, sign, temperature)
    return found[0].contiguous(), found[1].contiguous()


def _soft_select_fake(
    image: Tensor, bank: Tensor, ranks: Any, _: Tensor, window: list[int], k: int, *__: Any
) -> Pair:
    values, _ = _select_fake(image, bank, ranks, window, k, 1, False)
    return values, values.new_empty((3 if k > 1 else 2, *values.shape))


def _soft_scatter(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    temperature: Tensor,
    window: list[int],
    sign: int,
    backend: str,
) -> Pair:
    operands = (grad, image, bank, state, unpack(window), sign, temperature)
    grads = run_on(backend, primitives.soften_backward, *operands)
    return grads[0].contiguous(), grads[1].contiguous()


select = _define(
    "select(Tensor image, Tensor bank, Tensor? ranks, SymInt[] window, SymInt k, int sign,"
    " bool with_index, int quantile=-1, bool channels_last=False)",
    _select,
    _select_fake,
    "100",
    "11",
)
scatter = _define(
    "scatter(Tensor grad, Tensor index, SymInt[] size, SymInt[] probe, SymInt fan_out,"
    " SymInt[] window, int sign, str backend, bool channels_last=False)",
    _scatter,
    _scatter_fake,
    "11",
    "10",
)
soft_select = _define(
    "soft_select(Tensor image, Tensor bank, Tensor? ranks, Tensor temperature, SymInt[] window,"
    " SymInt k, int sign, int quantile)",
    _soft_select,
    _soft_select_fake,
    "100",
    "12",
)
soft_scatter = _define(
    "soft_scatter(Tensor grad, Tensor image, Tensor bank, Tensor state, Tensor temperature,"
    " SymInt[] window, int sign, str backend)",
    _soft_scatter,
    lambda grad, image, bank, *_: (image.new_empty(image.shape), bank.new_empty(bank.shape)),
    "1102",
    "10",
)


# Only ``onnx_nodes.py`` gains by seeing this one whole.
_library.define("largest_few(Tensor terms, int count) -> Tensor")
_library.impl(
    "largest_few", lambda terms, count: terms.topk(count, TAPS).values, "CompositeExplicitAutograd"
)
largest_few = torch.ops.lmm_torch.largest_few.default
