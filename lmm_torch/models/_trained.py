"""A net with the settings that it was trained for."""

import dataclasses
from typing import Any, NamedTuple, Self

from torch.nn import Module

from .._io.classes import Classes
from .._released import Setting, Threshold, framing_with, take_settings
from ._framing import Framing
from ._settings import Settings


class _Fields(NamedTuple):
    net: Module
    threshold: float = 0.5
    diameter: float | None = None
    area: float | None = None


class Trained(_Fields):
    """A net, and the ``Settings`` by which it is applied. The keywords are their fields.

    As a tuple it is ``(net, threshold, diameter, area)``, of which the last two are those of a
    ``vessels.FundusFraming``, or None. ``Trained(*trained)`` is a whole copy.

    Attributes:
        net: maps ``(N, C, H, W)`` images to ``(N, classes, H, W)`` logits.

    Examples:
        >>> models.Trained(*models.Trained(models.SegmentationNet(), upright=True)).settings.upright
        True
    """

    classes = Setting()
    upright = Setting()
    framing = Setting()
    reading = Setting()

    def __new__(
        cls,
        net: Module,
        threshold: float = 0.5,
        diameter: float | None = None,
        area: float | None = None,
        *,
        classes: Classes | None = None,
        upright: bool | None = None,
        framing: Framing | None = None,
        reading: dict[str, Any] | None = None,
        **more: Any,
    ) -> Self:
        settings = Settings(float(threshold))
        if isinstance(threshold, Threshold) and threshold.net is net:
            settings = threshold.settings
        if framing is not None:
            diameter = diameter or getattr(framing, "diameter", None)
            area = area or getattr(framing, "area", None)
        framing = framing_with(framing or settings.framing, diameter=diameter, area=area)
        keywords = {"classes": classes, "upright": upright, "framing": framing, "reading": reading}
        given: Any = {name: value for name, value in keywords.items() if value is not None}
        carrier = Threshold(threshold)
        carrier.net = net
        carrier.settings = dataclasses.replace(settings, **given, **more)
        return super().__new__(cls, net, carrier, diameter, area)

    @classmethod
    def of(cls, net: Module, settings: Settings) -> Self:
        """The net with these settings."""
        return cls(net, **vars(settings))

    @property
    def settings(self) -> Settings:
        """All of them, in one frozen record."""
        carrier: Any = self[1]
        return carrier.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        carrier: Any = self[1]
        carrier.settings = settings

    @property
    def threshold(self) -> float:
        return self.settings.threshold

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "settings": self.settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.settings = take_settings(state, self.settings)
        vars(self).update(state)

    @classmethod
    def _make(cls, fields: Any) -> Self:  # type: ignore[override]
        return cls(*fields)

    def _replace(self, **changes: Any) -> Self:
        net = changes.pop("net", self.net)
        loose = {name: changes.pop(name) for name in ("diameter", "area") if name in changes}
        framing = changes.pop("framing", self.framing) or Framing()
        changes["framing"] = framing_with(framing, **loose)
        return self.of(net, dataclasses.replace(self.settings, **changes))
