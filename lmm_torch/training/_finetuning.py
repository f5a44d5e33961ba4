"""Start a run from a stored model."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from torch.nn import Module

from .. import models
from .._io.files import NeedsItsNet, PathLike
from ..models import Framing
from ..models._weights import SHIPPED


def _rebuilt(net: Any, classes: int, in_channels: int | None = None) -> Module:
    """A net of the same architecture for other data, with new weights."""
    arguments = dict(net.config)
    for name, part in net.config.items():
        if isinstance(part, Module):
            arguments[name] = _rebuilt(part, classes)
    if "classes" in arguments:
        arguments["classes"] = classes
    # Grey and colour pictures are turned into each other as a net needs them.
    if in_channels is not None and not {in_channels, net.in_channels} <= {1, 3}:
        arguments["in_channels"] = in_channels
    return type(net)(**arguments)


class StartingPoint:
    """A shipped net by its name, or a model file."""

    def __init__(self, name: PathLike) -> None:
        self.name = os.fspath(name)
        self.net: Module | None = None
        try:
            load = models.shipped if self.name in SHIPPED else models.load
            trained = load(self.name)
            self.net = trained.net
            self.settings = trained.settings
        except NeedsItsNet:
            self.settings = models.load_settings(self.name)

    @property
    def framing(self) -> Framing:
        """How it made its masks is not inherited."""
        own = self.settings.framing
        if own == Framing():
            return own
        return Framing.named(
            own.name, **{**vars(own), "quick": False, "area": None, "dark_vessels": False}
        )

    def warn_if_framed_otherwise(self, asked: Framing | str) -> None:
        if isinstance(asked, str):
            return
        own = self.framing
        if getattr(asked, "diameter", None) != getattr(own, "diameter", None):
            warnings.warn(
                f"{self.name} was trained with other sizes ({own}) than this run's ({asked}); to "
                "keep its own, give --data.framing inherit",
                stacklevel=1,
            )

    def net_for(self, build: Callable[[], Module], classes: int, in_channels: int) -> Module:
        """With its weights. ``build`` is used only if the file cannot name its architecture."""
        if self.net is None:
            return models.load(self.name, build()).net
        net = _rebuilt(self.net, classes, in_channels)
        state = net.state_dict()
        stored = self.net.state_dict()
        fitting = {
            name: value for name, value in stored.items() if value.shape == state[name].shape
        }
        net.load_state_dict(state | fitting)
        if len(fitting) < len(state):
            print(
                "The number of classes or bands differs, so the layers that depend on it start "
                "anew.",
                file=sys.stderr,
            )
        return net
