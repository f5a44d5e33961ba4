"""What we ask of a net. ``models.Net`` documents it, and only this file reads it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn import Module, Sequential

AnyNet = Callable[[Tensor], Any]


class Contract(NamedTuple):
    """What a net states of itself; None where it is silent."""

    in_channels: int | None
    reach: int | None
    multiple: int
    takes_any_size: bool
    encoder: Module | None
    largest_tile: int | None = None
    gives_logits: bool | None = None


def contract_of(net: AnyNet) -> Contract:
    if not isinstance(net, Sequential):
        return Contract(
            getattr(net, "in_channels", None),
            getattr(net, "reach", None),
            getattr(net, "multiple", 1),
            getattr(net, "takes_any_size", False),
            getattr(net, "encoder", None),
            getattr(net, "largest_tile", None),
            getattr(net, "gives_logits", None),
        )
    parts = [contract_of(part) for part in net]
    reaches = [part.reach for part in parts if part.reach is not None]
    channels: list[Any] = [
        part.in_channels for part in net.modules() if hasattr(part, "in_channels")
    ]
    return Contract(
        channels[0] if channels else None,
        sum(reaches) if len(reaches) == len(parts) else None,
        math.lcm(getattr(net, "multiple", 1), *(part.multiple for part in parts)),
        getattr(net, "takes_any_size", False),
        getattr(net, "encoder", None),
        parts[-1].largest_tile if parts else None,
        getattr(net, "gives_logits", parts[-1].gives_logits if parts else None),
    )
