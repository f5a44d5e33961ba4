"""Try each kind of GPU kernel against the reference, before it gets a user's tensors."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import primitives as reference
from ..terms import Grey, Rank, Weights
from ..window import Window
from .modes import is_capturing

# The shapes of an image and a bank, and a window: one small with everything, one of several tiles.
_EXAMPLES = (
    ((2, 4, 1, 4, 9), (2, 2, 1, 2, 2), Window((1, 1, 2), (1, 2, 1), (0, 1, 1), (0, 1, 1))),
    ((1, 1, 1, 3, 260), (1, 1, 1, 2, 2), Window((1, 1, 1), (1, 1, 1), (0, 0, 1), (0, 0, 0))),
)


class Kind(NamedTuple):
    """All that selects one compiled kernel."""

    primitive: str
    device: torch.device
    dtype: torch.dtype
    is_ranked: bool = False
    with_index: bool = False
    M: float = math.inf
    is_wide: bool = False


def every_kind(device: torch.device) -> Iterator[Kind]:
    for kind in _sliding_kinds(device):
        yield kind
        yield kind._replace(is_wide=True)
    for dtype in (torch.float32, torch.float64):
        yield Kind("parabola_sources", device, dtype)
        yield Kind("lost_light", device, dtype, M=256)


def _sliding_kinds(device: torch.device) -> Iterator[Kind]:
    either, bounds = (False, True), (math.inf, 256)
    for dtype in (torch.float32, torch.float64):
        for traits in itertools.product(either, either, bounds):
            yield Kind("select", device, dtype, *traits)
        yield from (Kind("scatter", device, dtype, M=M) for M in bounds)
        for primitive, is_ranked in itertools.product(("soften", "soften_backward"), either):
            yield Kind(primitive, device, dtype, is_ranked)


# What went wrong with each kind that has been tried, or None.
verdicts: dict[Kind, str | None] = {}


def _example(kind: Kind, shape: Any, bank_shape: Any, window: Window) -> list[Any]:
    """Arguments on the CPU, with ties, a hole, infinities and a NaN."""

    def drawn(*shape: int) -> Tensor:
        steps = torch.arange(math.prod(shape), dtype=kind.dtype, device="cpu")
        return (steps.square() % 7).view(shape) * min(kind.M / 8, 1)

    image, bank = drawn(*shape), drawn(*bank_shape)
    pixels = image.view(-1)
    pixels[10], pixels[202], pixels[252] = math.nan, kind.M, -math.inf
    if kind.primitive == "parabola_sources":
        lines = image.flatten(0, -2)
        return [lines, lines.new_full(lines.shape[:1], 0.125)]
    if kind.primitive == "lost_light":
        return [image / kind.M, image.roll(3) / kind.M, kind.M]
    bank[0, -1, 0, 0, 1] = -math.inf
    selection = (image, bank, window, Rank(3 if kind.is_ranked else 1), -1)
    temperature = image.new_full((), 2.0)
    if kind.primitive == "select":
        return [*selection, kind.with_index, kind.M]
    if kind.primitive == "soften":
        return [*selection, temperature]
    if kind.primitive == "scatter":
        _, index = reference.select(*selection, True, kind.M)
        grey = None if kind.M == math.inf else Grey(image, bank, kind.M)
        return [drawn(*index.shape), index, image.shape, bank.shape, window, -1, grey]
    values, state = reference.soften(*selection, temperature)
    return [drawn(*values.shape), image, bank, state, window, -1, temperature]


def _moved(argument: Any, device: torch.device) -> Any:
    if isinstance(argument, Grey):
        return Grey(argument.image.to(device), argument.bank.to(device), argument.M)
    return argument.to(device) if isinstance(argument, Tensor) else argument


@torch.no_grad()
def fault_of(kernels: Any, kind: Kind) -> str | None:
    """What is wrong with a kind of kernel. Running out of memory is no verdict, so that raises."""
    tolerance = 0.0 if kind.primitive == "select" else 500 * torch.finfo(kind.dtype).eps
    if kind.primitive == "lost_light":
        tolerance *= max(kind.M / 16, 1)  # Its results are differences of numbers near M.
    for example in _EXAMPLES:
        arguments = _example(kind, *example)
        expected = getattr(reference, kind.primitive)(*arguments)
        try:
            with kernels.wide_offsets() if kind.is_wide else contextlib.nullcontext():
                run = getattr(kernels, kind.primitive)
                found = run(*(_moved(argument, kind.device) for argument in arguments))
            found = [result.cpu() for result in found]
        except Exception as error:  # Compilers and drivers raise all kinds of errors.
            # A driver that cannot load a kernel says so in an error of its own.
            if isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error).lower():
                raise
            return f"failed to build or run ({type(error).__name__}: {error!s:.300})"
        for ours, theirs in zip(found, expected, strict=True):
            if not torch.allclose(ours, theirs, tolerance, tolerance, equal_nan=True):
                return "differs from the reference"
    return None


class Guarded:
    """A back end that falls back to the reference, or with ``insist`` raises."""

    def __init__(self, kernels: Any, insist: bool) -> None:
        self.kernels, self.insist = kernels, insist

    def _pick(self, primitive: str, like: Tensor, **settings: Any) -> Callable[..., Any]:
        kind = Kind(primitive, like.device, like.dtype, **settings)
        if kind in verdicts:
            fault, is_news = verdicts[kind], False
        elif is_capturing(like.device):
            # A trial waits for the device, which a capture forbids.
            fault, is_news = "cannot be tried while a CUDA graph is captured; warm up first", True
        else:
            fault, is_news = fault_of(self.kernels, kind), not any(verdicts.values())
            verdicts[kind] = fault
        if fault is None:
            return getattr(self.kernels, primitive)
        message = f"the Triton kernel for {primitive} on {like.device} {fault}"
        if self.insist:
            raise RuntimeError(message)
        if is_news:
            warnings.warn(f"{message}; using the slower reference path", stacklevel=1)
        return getattr(reference, primitive)

    def _traits(self, image: Tensor, bank: Any, window: Window, rank: Rank) -> dict[str, bool]:
        is_wide = self.kernels.is_wide((image.shape, bank.shape), window, image)
        return {"is_ranked": rank.k > 1, "is_wide": is_wide}

    def select(
        self,
        image: Tensor,
        bank: Tensor,
        window: Window,
        rank: Rank,
        sign: int,
        with_index: bool,
        M: float = math.inf,
    ) -> Any:
        traits = self._traits(image, bank, window, rank)
        run = self._pick("select", image, with_index=with_index, M=M, **traits)
        return run(image, bank, window, rank, sign, with_index, M)

    def select_weights(
        self,
        image: Tensor,
        weights: Weights,
        window: Window,
        rank: Rank,
        sign: int,
        with_index: bool,
    ) -> Any:
        """It runs the kernels of ``select`` and ``scatter``, so it needs both to be sound."""
        traits = self._traits(image, weights, window, rank)
        runs = [self._pick("select", image, with_index=with_index, M=weights.M, **traits)]
        if with_index:
            is_wide = self.kernels.is_wide((image.shape, weights.shape), window)
            runs.append(self._pick("scatter", image, M=weights.M, is_wide=is_wide))
        if reference.select in runs or reference.scatter in runs:
            return None
        return self.kernels.select_weights(image, weights, window, rank, sign, with_index)

    def scatter(
        self,
        grad: Tensor,
        index: Tensor,
        image_shape: Any,
        bank_shape: Any,
        window: Window,
        *rest: Any,
    ) -> Any:
        M = next((each.M for each in rest if isinstance(each, Grey)), math.inf)
        is_wide = self.kernels.is_wide((image_shape, bank_shape), window)
        run = self._pick("scatter", grad, M=M, is_wide=is_wide)
        return run(grad, index, image_shape, bank_shape, window, *rest)

    def soften(self, image: Tensor, bank: Tensor, window: Window, rank: Rank, *rest: Any) -> Any:
        run = self._pick("soften", image, **self._traits(image, bank, window, rank))
        return run(image, bank, window, rank, *rest)

    def soften_backward(
        self, grad: Tensor, image: Tensor, bank: Tensor, state: Tensor, window: Window, *rest: Any
    ) -> Any:
        is_wide = self.kernels.is_wide((image.shape, bank.shape), window)
        run = self._pick("soften_backward", grad, is_ranked=len(state) > 2, is_wide=is_wide)
        return run(grad, image, bank, state, window, *rest)

    def parabola_sources(self, lines: Tensor, weights: Tensor) -> Any:
        return self._pick("parabola_sources", lines)(lines, weights)

    def lost_light(self, darker: Tensor, brighter: Tensor, M: float) -> Any:
        return self._pick("lost_light", darker, M=M)(darker, brighter, M)
