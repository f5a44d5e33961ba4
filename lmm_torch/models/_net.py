"""What is asked of a net, and the registry of those that a model file may name."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Module
from torch.overrides import TorchFunctionMode


class Net(Module):
    """The base of our segmentation nets: images of any size to logits of that size.

    Any other module that returns logits or probabilities works too. It is padded as it needs, and
    its output is brought to the picture's size. Each attribute below is optional, in a subclass as
    in any other module. A statistic of the whole picture goes through ``nn.PictureStatistic``.

    Attributes:
        in_channels: those of the image. A grey picture is given three, or a colour one one.
        multiple: the side of a pixel at its coarsest level. Tiles are cut on this grid.
        reach: how many pixels away an output looks, which is a tile's margin; by default 256.
        largest_tile: the side of a tile beyond which it would need too much memory.
        takes_any_size: whether it needs no padding. Otherwise that is measured on thumbnails.
        gives_logits: False for probabilities. If a net does not say, and its first output lies in
            ``[0, 1]``, that is a ValueError.
        encoder: the pretrained part, which trains at ``encoder_learning_rate``.
        config: the arguments that build it again, as JSON values or as modules that have one too.

    Examples:
        >>> isinstance(models.SegmentationNet(), models.Net)
        True
    """

    takes_any_size = True
    gives_logits: bool | None = True
    in_channels: int
    config: dict[str, Any]

    def output_bias(self) -> Any:
        """The parameter that is added to the logits last, if there is one."""

    def adapt_to(self, object_width: float) -> None:
        """Before it trains, ``fit`` tells a net the objects' width in pixels."""

    def adapt_to_pictures(self, side: float) -> None:
        """And before that the side of a square as large as the median picture."""


# Objects are rare, so a net that starts by predicting background learns sooner.
RARE = -2.0


def first_blend(channels: int) -> Tensor:
    """Green has the least noise, and the most contrast in blood."""
    return torch.tensor([0.2, 0.7, 0.1] if channels == 3 else [1 / channels] * channels)


class FewLabelNet(Net):
    """It suits itself to the objects' width."""

    def __init__(self, object_width: float | None) -> None:
        super().__init__()
        if object_width is not None and not 0 < object_width < math.inf:
            raise ValueError(f"object_width must be null or positive, got {object_width}")
        self.config = {"object_width": object_width}

    @property
    def object_width(self) -> float | None:
        return self.config["object_width"]

    def adapt_to(self, object_width: float) -> None:
        self.config["object_width"] = self.object_width or object_width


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


def ties_among(parameters: Mapping[str, Tensor]) -> dict[str, str]:
    """For each later name of a parameter that has several, its first name."""
    firsts: dict[int, str] = {}
    for name, parameter in parameters.items():
        firsts.setdefault(id(parameter), name)
    return {name: firsts[id(each)] for name, each in parameters.items() if firsts[id(each)] != name}


def tie(net: Module, name: str, first: str) -> None:
    """Make the parameter ``name`` the same one as ``first``."""
    if net.get_parameter(name).shape != net.get_parameter(first).shape:
        raise ValueError(f"{name} cannot be tied to {first}")
    owner, _, own = name.rpartition(".")
    setattr(net.get_submodule(owner), own, net.get_parameter(first))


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


def check_size(numbers: Sequence[float], limit: int = _LARGEST_SIZE) -> None:
    if max(numbers, default=0) > limit:
        raise ValueError(_TOO_LARGE)


def _check_argument(name: str, value: Any, weights: int) -> None:
    entries = value if isinstance(value, list) else [value]
    if isinstance(value, list) and not all(isinstance(entry, int) for entry in entries):
        raise ValueError("its lists must hold whole numbers")
    numbers = [entry for entry in entries if isinstance(entry, (int, float))]
    if not all(number >= 0 for number in numbers):
        raise ValueError("its arguments must not be negative")
    if len(entries) > _LONGEST_LIST:
        raise ValueError(_TOO_LARGE)
    check_size(numbers, weights if name in _COUNTS else _LARGEST_SIZE)


def _construct(description: dict[str, Any], weights: int) -> Module:
    architecture = ARCHITECTURES[description["architecture"]]
    if hasattr(architecture, "check_arguments"):
        architecture.check_arguments(description["arguments"])
        return architecture(**description["arguments"])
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
