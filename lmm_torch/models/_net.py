"""What training, segmenting and model files ask of a net, and the nets that a file may name."""

import inspect
from typing import Any, TypeVar

from torch.nn import Module

_Kind = TypeVar("_Kind", bound=type[Module])
# A file can name only these, so loading one never imports or runs anything of its own.
ARCHITECTURES: dict[str, Any] = {}


class Net(Module):
    """The base of our segmentation nets: images of any size to logits of that size.

    Any other module that returns logits works too. It is padded as it needs, and its logits are
    brought to the picture's size. It may have the attributes below.

    Attributes:
        in_channels: those of the image.
        multiple: the side of a pixel at its coarsest level. Tiles are cut on this grid.
        reach: how many pixels away an output looks, which is a tile's margin; None if unknown.
        config: the arguments that build it again.

    Examples:
        >>> isinstance(models.SegmentationNet(), models.Net)
        True
    """

    takes_any_size = True
    in_channels: int
    config: dict[str, Any]

    def output_bias(self) -> Any:
        """The parameter that is added to the logits last, if there is one."""


def register(architecture: _Kind) -> _Kind:
    """It needs a ``config``, and ``fewest_weights``, which counts from the same arguments."""
    ARCHITECTURES[architecture.__name__] = architecture
    return architecture


def describe(module: Any) -> dict[str, Any] | None:
    """A net as JSON, or None if any part of it is a user's own."""
    if ARCHITECTURES.get(type(module).__name__) is not type(module):
        return None
    arguments = dict(getattr(module, "config", None) or {})
    parts = {name: describe(part) for name, part in arguments.items() if isinstance(part, Module)}
    if not arguments or None in parts.values():
        return None
    return {"architecture": type(module).__name__, "arguments": arguments | parts}


def build(description: dict[str, Any], weights: int) -> Any:
    """What a file asks for must fit its ``weights``, or a small one could demand a huge net."""
    architecture, arguments = ARCHITECTURES[description["architecture"]], {}
    for name, value in description["arguments"].items():
        entries = value if isinstance(value, list) else [value]
        if isinstance(value, list) and not all(isinstance(n, int) for n in entries):
            raise ValueError("its lists must hold whole numbers")
        if any(isinstance(n, (int, float)) and not n >= 0 for n in entries):
            raise ValueError("its arguments must not be negative")
        arguments[name] = build(value, weights) if isinstance(value, dict) else value
    arguments |= getattr(architecture, "when_loading", {})
    bound = inspect.signature(architecture).bind(**arguments)
    bound.apply_defaults()
    if not 0 < architecture.fewest_weights(bound.arguments) <= weights:
        raise ValueError("it asks for a larger net than it has weights for")
    return architecture(**arguments)
