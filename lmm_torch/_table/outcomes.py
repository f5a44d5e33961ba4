"""Run a case on some path, and tell how that differs from the eager CPU."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from .._conditions import raise_late_errors
from .entries import Case

# It is given the function or module and its arguments, and makes the call in its own way.
Runner = Callable[[Any, tuple[Any, ...], dict[str, Any]], Any]
REFUSALS = (ValueError, TypeError, RuntimeError)


class Outcome(NamedTuple):
    """Every tensor of the result, and the gradient of each float argument and parameter."""

    results: list[Tensor]
    gradients: list[Tensor]


def call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return function(*args, **kwargs)


def under_autocast(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """In the device's own 16-bit type, which on the CPU is bfloat16."""
    with torch.autocast(args[0].device.type):
        return function(*args, **kwargs)


def mapped(change: Callable[[Tensor], Any], value: Any) -> Any:
    """With each tensor changed, also within lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: mapped(change, each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(mapped(change, each) for each in value)
    return value


def changing(change: Callable[[Tensor], Tensor]) -> Runner:
    """Makes the call with ``change`` applied to the maps among the arguments."""

    def run(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        size = args[0].shape[-2:]

        def changed(x: Tensor) -> Tensor:
            return change(x) if x.dim() >= 3 and x.shape[-2:] == size else x

        return function(*mapped(changed, args), **kwargs)

    return run


channels_last = changing(lambda x: x.movedim(1, -1).contiguous().movedim(-1, 1))


def tensors_in(value: Any) -> list[Tensor]:
    """Numbers count as tensors."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, (int, float)):
        return [torch.tensor(value, device="cpu")]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return [tensor for each in value for tensor in tensors_in(each)]
    return []


def _gradients(results: list[Tensor], leaves: list[Tensor]) -> list[Tensor]:
    outputs = [each for each in results if each.requires_grad]
    found: Any = [None] * len(leaves)
    if outputs and leaves:
        # Uneven weights show a gradient that goes to the wrong pixel.
        places = [torch.arange(each.numel(), device=each.device) for each in outputs]
        weights = [(n % 7 - 2).view(x.shape).to(x) for n, x in zip(places, outputs, strict=True)]
        found = torch.autograd.grad(outputs, leaves, weights, allow_unused=True)
    pairs = zip(found, leaves, strict=True)
    return [torch.zeros_like(leaf) if gradient is None else gradient for gradient, leaf in pairs]


def outcome_of(
    case: Case, run: Runner = call, device: Any = "cpu", with_gradients: bool = True
) -> Outcome:
    """On copies of the case's tensors and module."""
    leaves: list[Tensor] = []

    def prepared(tensor: Tensor) -> Tensor:
        tensor = tensor.to(device, copy=True)
        if with_gradients and tensor.is_floating_point():
            leaves.append(tensor.requires_grad_())
        return tensor

    args, kwargs = mapped(prepared, (case.args, case.kwargs))
    function = case.function
    if isinstance(function, Module):
        function = copy.deepcopy(function).to(device)
        leaves += [each for each in function.parameters() if each.requires_grad and with_gradients]
    with torch.set_grad_enabled(with_gradients):
        results = tensors_in(run(function, args, kwargs))
        return Outcome(results, _gradients(results, leaves))


def _tensor_difference(found: Tensor, expected: Tensor, tolerance: float) -> str | None:
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return (
            f"is {found.dtype} {tuple(found.shape)}, not {expected.dtype} {tuple(expected.shape)}"
        )
    ours, theirs = (x.detach().as_subclass(Tensor).cpu().double() for x in (found, expected))
    finite = theirs[theirs.isfinite()].abs()
    largest = finite.max().item() if finite.numel() and expected.is_floating_point() else 0
    are_close = ours.isclose(theirs, rtol=0, atol=tolerance * largest + 1e-6, equal_nan=True)
    if are_close.all():
        return None
    wrong = ~are_close
    first = f"{ours[wrong][0]:.6g} for {theirs[wrong][0]:.6g}"
    return f"differs in {int(wrong.sum())} of {wrong.numel()} values, first {first}"


def difference(found: Outcome, expected: Outcome, tolerance: float) -> str | None:
    """The first difference, in words."""
    for kind, ours, theirs in zip(("result", "gradient"), found, expected, strict=True):
        if len(ours) != len(theirs):
            return f"there are {len(ours)} {kind}s, not {len(theirs)}"
        for number, pair in enumerate(zip(ours, theirs, strict=True)):
            if fault := _tensor_difference(*pair, tolerance):
                return f"{kind} {number} {fault}"
    return None


def refusal_fault(
    case: Case, run: Runner = call, device: Any = "cpu", may_be_late: bool = False
) -> str | None:
    """What is wrong with the answer to an invalid call.

    Where an error ``may_be_late``, floats must hold NaN, and a result that cannot hold NaN must be
    followed by the error.
    """
    assert case.refusal
    results: list[Tensor] = []
    is_refused = False
    try:
        results = outcome_of(case, run, device, with_gradients=False).results
        if may_be_late:
            raise_late_errors(wait=True)
    except REFUSALS as error:
        if case.refusal not in str(error):
            return f"is refused for another cause: {error!s:.200}"
        is_refused = True
    floats = [each for each in results if each.is_floating_point()]
    if floats and may_be_late:
        is_refused = any(each.isnan().any() for each in floats)
    return None if is_refused else "gives a plausible result"
