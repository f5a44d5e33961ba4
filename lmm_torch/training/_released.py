"""Older arguments of ``SegmentationData``, each of which now sets a part of it."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

from .._checks.arguments import check_fractions
from .._released import framing_with
from ..data.transforms import Augmentation
from ..models import Framing
from ._sampler import PatchSampler

_POSITIONS = (
    "root",
    "validation_images",
    "diameter",
    "patch_size",
    "batch_size",
    "batches_per_epoch",
    "warp",
    "camera",
    "lighting",
    "seed",
    "num_workers",
)
_OF_SAMPLER = {"warp": "warp", "focus": "focus"}
_OF_TRANSFORM = {"camera": "camera", "lighting": "lighting", "faults": "faults", "blots": "spots"}


def takes_released_positions(init: Callable[..., None]) -> Any:
    @functools.wraps(init)
    def named(self: Any, *values: Any, **keywords: Any) -> None:
        init(self, **dict(zip(_POSITIONS[: len(values)], values, strict=True)), **keywords)

    return named


@dataclasses.dataclass
class OlderKeywords:
    """The older keywords of ``SegmentationData``.

    Args:
        diameter: an older spelling of ``framing``.
        warp: an older spelling of that of the ``sampler``.
        focus: likewise.
        camera: an older spelling of that of the ``transform``.
        lighting: likewise.
        faults: likewise.
        blots: likewise, for its ``spots``.
    """

    diameter: float | Literal["auto", "unset"] | None = "unset"
    warp: float | None = None
    focus: float | None = None
    camera: float | None = None
    lighting: float | None = None
    faults: float | None = None
    blots: float | None = None

    def _set(self, part: Any, kind: type, names: dict[str, str]) -> Any:
        given = {old: getattr(self, old) for old in names if getattr(self, old) is not None}
        check_fractions(**given)
        if given and not isinstance(part, kind):
            raise ValueError(
                f"{next(iter(given))} is a setting of {kind.__name__}, which is not in use"
            )
        part = copy.copy(part) if given else part
        for old, value in given.items():
            setattr(part, names[old], value)
        return part

    def apply(self, data: Any) -> None:
        data.sampler = self._set(data.sampler, PatchSampler, _OF_SAMPLER)
        data.transform = self._set(data.transform, Augmentation, _OF_TRANSFORM)
        if self.diameter == "auto":
            data.framing = "auto"
        elif not isinstance(self.diameter, str):
            data.framing = framing_with(Framing(), diameter=self.diameter)


def older_attribute(data: Any, name: str) -> Any:
    if name == "diameter":
        return 540.0 if isinstance(data.framing, str) else getattr(data.framing, name, None)
    if name in _OF_SAMPLER:
        return getattr(data.sampler, name)
    if name in _OF_TRANSFORM:
        return getattr(data.transform, _OF_TRANSFORM[name])
    raise AttributeError(f"SegmentationData has no attribute {name!r}")
