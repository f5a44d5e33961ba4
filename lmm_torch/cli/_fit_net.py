"""The net of a config, which leaves open what the data decides."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace
from torch.nn import Module

from .. import models

# A config names a net of any library, and these are what they call its number of logits.
_CLASS_COUNTS = ("classes", "num_classes")


def _fill_in_classes(described: Namespace, logits: int) -> None:
    """Wherever the net or its backbone leaves the count open."""
    arguments = described.get("init_args") or Namespace()
    for name, value in vars(arguments).items():
        if name in _CLASS_COUNTS and value == 1:
            arguments[name] = logits
        elif name in _CLASS_COUNTS and value is None:
            arguments[name] = max(logits, 2)
        elif isinstance(value, Namespace):
            _fill_in_classes(value, logits)


def build_net(described: Namespace, classes: int, in_channels: int) -> Module:
    """``described`` is changed, so that the run's config says what was built."""
    _fill_in_classes(described, classes)
    arguments = described.get("init_args") or Namespace()
    if arguments.get("in_channels") == 3:
        arguments["in_channels"] = in_channels
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--net", type=Module)
    return parser.instantiate(Namespace(net=described.clone())).net


def describe_net(net: Any) -> Namespace | None:
    """As a config would name it; None if any part of it is a user's own."""
    name = type(net).__name__
    if getattr(models, name, None) is not type(net) or not hasattr(net, "config"):
        return None
    arguments = Namespace()
    for key, value in net.config.items():
        if isinstance(value, Module):
            value = describe_net(value)
            if value is None:
                return None
        arguments[key] = tuple(value) if isinstance(value, list) else value
    return Namespace(class_path=f"lmm_torch.models.{name}", init_args=arguments)
