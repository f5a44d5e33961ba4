"""A net with the settings that it was trained for."""

from typing import Any, NamedTuple, Self

from torch.nn import Module

from .._io.classes import Classes


class _Fields(NamedTuple):
    net: Module
    threshold: float = 0.5
    diameter: float | None = None
    area: float | None = None


class Trained(_Fields):
    """A net, and how to apply it to a picture. As a tuple it holds the first four attributes.

    Attributes:
        net: maps ``(N, C, H, W)`` images to ``(N, classes, H, W)`` logits.
        threshold: for two classes, the probability above which a pixel is in the mask.
        diameter: the field of view's diameter in training, in pixels; None to keep every size.
        area: if set, it replaces ``threshold``: the mask is this fraction of the field of view,
            cleaned as in ``vessels.ProbeSegmenter``.
        classes: what the values in its training labels meant, if that is known.
        upright: whether its pictures have a top and a bottom, and so are never turned over.

    Examples:
        >>> models.Trained(models.SegmentationNet(), threshold=0.4)[1:]
        (0.4, None, None)
    """

    classes: Classes | None = None
    upright: bool = False

    def __new__(
        cls,
        net: Module,
        threshold: float = 0.5,
        diameter: float | None = None,
        area: float | None = None,
        *,
        classes: Classes | None = None,
        upright: bool = False,
    ) -> Self:
        trained = super().__new__(cls, net, threshold, diameter, area)
        trained.classes, trained.upright = classes, upright
        return trained

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)
