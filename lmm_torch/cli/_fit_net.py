"""The net of a config, which leaves open what the data decides."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace
from torch.nn import Module

from ..models._net import ARCHITECTURES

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


def as_config(description: dict[str, Any]) -> Namespace:
    """A net as a model file describes it, in the form that a config has."""
    kind = ARCHITECTURES[description["architecture"]]
    package = kind.__module__.rpartition(".")[0]
    arguments = Namespace()
    for key, value in description["arguments"].items():
        if isinstance(value, dict) and "architecture" in value:
            value = as_config(value)
        arguments[key] = tuple(value) if isinstance(value, list) else value
    return Namespace(class_path=f"{package}.{kind.__name__}", init_args=arguments)
