"""A net with the settings that it was trained for."""

import dataclasses
from typing import Any

from torch.nn import Module

from ._settings import Settings


@dataclasses.dataclass(frozen=True, init=False)
class Trained:
    """A net, and the ``Settings`` by which it is applied.

    Any field of those may be given by itself, also to ``dataclasses.replace``.

    Attributes:
        net: maps ``(N, C, H, W)`` images to ``(N, classes, H, W)`` logits.
        settings: as a model file stores them.

    Examples:
        >>> models.Trained(models.SegmentationNet(), 0.4, upright=True).settings.upright
        True
    """

    net: Module
    settings: Settings

    def __init__(
        self,
        net: Module,
        threshold: float | None = None,
        *,
        settings: Settings | None = None,
        **fields: Any,
    ) -> None:
        if threshold is not None:
            fields["threshold"] = float(threshold)
        object.__setattr__(self, "net", net)
        object.__setattr__(self, "settings", dataclasses.replace(settings or Settings(), **fields))
