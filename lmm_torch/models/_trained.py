"""A net with the settings that it was trained for."""

from typing import Any, NamedTuple, Self

from torch.nn import Module

from .._io.classes import Classes
from .._released import framing_with
from ._framing import Framing


class _Fields(NamedTuple):
    net: Module
    threshold: float = 0.5
    diameter: float | None = None
    area: float | None = None


class _Threshold(float):
    """Programs unpack a ``Trained`` into four names, so its other settings travel with this one."""

    net: Module
    settings: dict[str, Any]

    def __reduce__(self) -> Any:
        return float, (float(self),)


class Trained(_Fields):
    """A net, and how to apply it to a picture.

    As a tuple it is ``(net, threshold, diameter, area)``, of which the last two are those of a
    ``vessels.FundusFraming``, or None. ``Trained(*trained)`` is a whole copy.

    Attributes:
        net: maps ``(N, C, H, W)`` images to ``(N, classes, H, W)`` logits.
        threshold: for two classes, the probability above which a pixel is in the mask.
        classes: what the values in its training labels meant, if that is known.
        upright: whether its pictures have a top and a bottom, and so are never turned over.
        framing: how pictures are brought to it; by default, as they are.
        reading: the ``value_range`` and ``keep_alpha`` of ``data.read_image`` that it was trained
            with, if any.

    Examples:
        >>> models.Trained(*models.Trained(models.SegmentationNet(), upright=True)).upright
        True
    """

    classes: Classes | None
    upright: bool
    framing: Framing
    reading: dict[str, Any]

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
    ) -> Self:
        carried: dict[str, Any] = {"classes": None, "upright": False, "framing": None}
        if isinstance(threshold, _Threshold) and threshold.net is net:
            carried = threshold.settings
        if framing is not None:
            diameter = diameter or getattr(framing, "diameter", None)
            area = area or getattr(framing, "area", None)
        carrier = _Threshold(threshold)
        trained = super().__new__(cls, net, carrier, diameter, area)
        trained.framing = framing_with(framing or carried["framing"], diameter=diameter, area=area)
        trained.classes = classes or carried["classes"]
        trained.upright = carried["upright"] if upright is None else upright
        trained.reading = carried.get("reading", {}) if reading is None else reading
        carrier.net, carrier.settings = net, vars(trained)
        return trained

    @property
    def threshold(self) -> float:
        return float(self[1])

    @classmethod
    def _make(cls, fields: Any) -> Self:  # type: ignore[override]
        return cls(*fields)

    def _replace(self, **changes: Any) -> Self:
        loose = {name: changes.pop(name) for name in ("diameter", "area") if name in changes}
        settings: dict[str, Any] = {**vars(self), "net": self.net, "threshold": self.threshold}
        settings |= changes
        return type(self)(**settings | {"framing": framing_with(settings["framing"], **loose)})
