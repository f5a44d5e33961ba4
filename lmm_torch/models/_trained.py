"""A net, and the settings by which it is applied."""

import dataclasses
from typing import Any

from torch.nn import Module

from .._checks import check_zoom
from .._io.classes import Classes
from ._framing import Framing


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a net is applied to a picture. A model file stores them.

    ``Trained`` and ``Segmenter`` each hold one as ``settings``. Make a changed copy with
    ``dataclasses.replace``.

    Attributes:
        threshold: for two classes, the probability above which a pixel is in the mask.
        framing: how pictures are brought to the net; by default, as they are.
        classes: what the values in its training labels meant, if that is known.
        upright: whether its pictures have a top and a bottom, and so are never turned over.
        reading: the ``value_range`` and ``keep_alpha`` of ``data.read_image`` that it was trained
            with, if any.
        zoom: pictures are resized by this factor for the net, and its results back.
        bits: how many bits held data in its 16-bit training pictures. The commands read files that
            declare no depth on that scale, so that a dark one stays dark.
        largest_side: the longest side of any training picture, as the net saw it.

    Examples:
        >>> models.shipped("drive").settings.upright
        False
    """

    threshold: float = 0.5
    framing: Framing = dataclasses.field(default_factory=Framing)
    classes: Classes | None = None
    upright: bool = False
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)
    zoom: float = 1.0
    bits: int | None = None
    largest_side: int | None = None

    def __post_init__(self) -> None:
        check_zoom(self.zoom)

    @staticmethod
    def of(model: Any) -> "Settings | None":
        """Those that a model carries, or None for one that has none, such as a bare net."""
        settings = getattr(model, "settings", model)
        return settings if isinstance(settings, Settings) else None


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
