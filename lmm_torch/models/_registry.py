"""The nets that a model file may name, and how to build one from a file that nobody vouches for."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor
from torch.nn import Module
from torch.overrides import TorchFunctionMode

_Kind = TypeVar("_Kind", bound=type[Module])
# A file can name only these, so loading one never imports or runs anything of its own.
ARCHITECTURES: dict[str, Any] = {}

_TOO_LARGE = "it asks for a larger net than it has weights for"
# Sizes such as a rate cost no weights, and a probe is drawn before its layer is allocated.
_LARGEST_SIZE = 4096
_LONGEST_LIST = 12
# These cost weights in proportion, so they need no limit of their own.
_COUNTS = ("classes", "in_channels", "channels")
# Building takes scratch numbers too: for drawing probes, and for trying an encoder.
_SCRATCH_PER_WEIGHT = 32
_SCRATCH = 50_000_000


def register(architecture: _Kind) -> _Kind:
    """It needs a ``config``. Its ``when_loading`` may override some of that."""
    ARCHITECTURES[architecture.__name__] = architecture
    return architecture


def describe(module: Any) -> dict[str, Any] | None:
    """A net as JSON, or None if any part of it is a user's own."""
    name = type(module).__name__
    if ARCHITECTURES.get(name) is not type(module):
        return None
    arguments = dict(getattr(module, "config", None) or {})
    parts = {key: describe(part) for key, part in arguments.items() if callable(part)}
    if not arguments or None in parts.values():
        return None
    return {"architecture": name, "arguments": arguments | parts}


class _Budget(TorchFunctionMode):
    """Ends the building of a net once its tensors hold too many numbers.

    A layer's memory is not touched until it is initialised, so a huge one ends here at no cost.
    """

    def __init__(self, numbers: int) -> None:
        super().__init__()
        self.numbers = numbers

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not result.is_meta:
            is_new = result._base is None and all(result is not given for given in args)
            if is_new:
                self.numbers -= result.numel()
        if self.numbers < 0:
            raise ValueError(_TOO_LARGE)
        return result


def _check_argument(name: str, value: Any, weights: int) -> None:
    entries = value if isinstance(value, list) else [value]
    if isinstance(value, list) and not all(isinstance(entry, int) for entry in entries):
        raise ValueError("its lists must hold whole numbers")
    numbers = [entry for entry in entries if isinstance(entry, (int, float))]
    if not all(number >= 0 for number in numbers):
        raise ValueError("its arguments must not be negative")
    limit = weights if name in _COUNTS else _LARGEST_SIZE
    if len(entries) > _LONGEST_LIST or max(numbers, default=0) > limit:
        raise ValueError(_TOO_LARGE)


def _construct(description: dict[str, Any], weights: int) -> Module:
    architecture = ARCHITECTURES[description["architecture"]]
    arguments = {}
    for name, value in description["arguments"].items():
        _check_argument(name, value, weights)
        arguments[name] = _construct(value, weights) if isinstance(value, dict) else value
    return architecture(**{**arguments, **getattr(architecture, "when_loading", {})})


def build(description: dict[str, Any], weights: int) -> Module:
    """What a file asks for must fit its ``weights``, or a small one could demand a huge net."""
    with _Budget(_SCRATCH_PER_WEIGHT * weights + _SCRATCH):
        net = _construct(description, weights)
    if sum(parameter.numel() for parameter in net.parameters()) > weights:
        raise ValueError(_TOO_LARGE)
    return net
