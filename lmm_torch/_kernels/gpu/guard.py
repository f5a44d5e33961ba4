"""Try each kind of GPU kernel against its reference, before it gets a user's tensors."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..dispatch.backends import Primitive, chosen, first_tensor, run_on
from ..dispatch.modes import is_capturing
from .launch import wide_offsets

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
FLOATS = (torch.float32, torch.float64)


class Kind(NamedTuple):
    """All that selects one compiled kernel."""

    primitive: str
    device: torch.device
    dtype: torch.dtype
    is_ranked: bool = False
    with_index: bool = False
    M: float = math.inf
    is_wide: bool = False


class _Trial(NamedTuple):
    kernel: Callable[..., Any]
    reference: Callable[..., Any]
    examples: Callable[[Kind], Iterable[Sequence[Any]]]
    kinds: Sequence[dict[str, Any]]
    tolerance: float


_trials: dict[str, _Trial] = {}
# What went wrong with each kind that has been tried, or None.
verdicts: dict[Kind, str | None] = {}


def guarded(
    primitive: Primitive[_Arguments, _Result],
    examples: Callable[[Kind], Iterable[Sequence[Any]]],
    kinds: Sequence[dict[str, Any]],
    traits: Callable[..., dict[str, Any]] = lambda *_: {},
    tolerance: float = 0,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """A decorator that registers a Triton kernel, which the reference replaces if it fails a trial.

    Args:
        primitive: what the kernel computes.
        examples: lists of arguments on the CPU, with which to try a kind.
        kinds: the dtype and the traits of each kind, for ``check-gpu``.
        traits: those of a call, from its arguments.
        tolerance: in units of the dtype's epsilon.
    """

    def register(kernel: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        name = kernel.__name__
        _trials[name] = _Trial(kernel, primitive.reference, examples, kinds, tolerance)

        def run(*args: Any) -> Any:
            first = first_tensor(args)
            kind = Kind(name, first.device, first.dtype, **traits(*args))
            chosen_function: Any = kernel if is_sound(kind) else primitive.reference
            return chosen_function(*args)

        primitive.kernel("triton")(run)  # type: ignore[arg-type]
        return kernel

    return register


def every_kind(device: torch.device) -> Iterator[Kind]:
    for name, trial in _trials.items():
        yield from (Kind(name, device, **traits) for traits in trial.kinds)


def _moved(argument: Any, device: torch.device) -> Any:
    if hasattr(argument, "_make"):  # A named tuple.
        return argument._make(_moved(field, device) for field in argument)
    return argument.to(device) if isinstance(argument, Tensor) else argument


def _compared(result: Any) -> list[Tensor]:
    """The first two tensors, since what follows is a back end's own."""
    return [each.cpu() for each in (result[:2] if isinstance(result, tuple) else [result])]


@torch.no_grad()
def fault_of(kind: Kind) -> str | None:
    """What is wrong with a kind of kernel. Running out of memory is no verdict, so that raises."""
    trial = _trials[kind.primitive]
    tolerance = trial.tolerance and trial.tolerance * torch.finfo(kind.dtype).eps
    for arguments in trial.examples(kind):
        expected = _compared(run_on("reference", trial.reference, *arguments))
        try:
            moved = [_moved(argument, kind.device) for argument in arguments]
            with wide_offsets() if kind.is_wide else contextlib.nullcontext():
                found = _compared(trial.kernel(*moved))
        except Exception as error:  # Compilers and drivers raise all kinds of errors.
            # A driver that cannot load a kernel says so in an error of its own.
            if isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error).lower():
                raise
            return f"failed to build or run ({type(error).__name__}: {error!s:.300})"
        for ours, theirs in zip(found, expected, strict=True):
            if not torch.allclose(ours, theirs, tolerance, tolerance, equal_nan=True):
                return "differs from the reference"
    return None


def is_sound(kind: Kind) -> bool:
    """If it is not, this warns once; or raises, if the user has insisted on Triton."""
    if kind in verdicts:
        fault, is_news = verdicts[kind], False
    elif is_capturing(kind.device):
        # A trial waits for the device, which a capture forbids.
        fault, is_news = "cannot be tried while a CUDA graph is captured; warm up first", True
    else:
        fault, is_news = fault_of(kind), not any(verdicts.values())
        verdicts[kind] = fault
    if fault is None:
        return True
    message = f"the Triton kernel for {kind.primitive} on {kind.device} {fault}"
    if chosen.get() == "triton":
        raise RuntimeError(message)
    if is_news:
        warnings.warn(f"{message}; using the slower reference path", stacklevel=1)
    return False


def drawn(kind: Kind, *shape: int) -> Tensor:
    """Numbers for an example, with many ties."""
    steps = torch.arange(math.prod(shape), dtype=kind.dtype, device="cpu")
    return (steps.square() % 7).view(shape) * min(kind.M / 8, 1)


def drawn_image(kind: Kind, *shape: int) -> Tensor:
    """With a NaN, a black pixel and an infinitely bright one."""
    image = drawn(kind, *shape)
    pixels = image.view(-1)
    pixels[10], pixels[202], pixels[252] = math.nan, kind.M, -math.inf
    return image
