"""Read ``--probe NAME:ARGUMENTS``."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import probes
from ..data import read_mask

_SHAPES = (
    *("box", "disc", "diamond", "line", "hemisphere", "paraboloid"),
    *("gaussian", "ring", "gaussian_with_ring", "vessel"),
)


def _number(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value


def mask_file(spec: str) -> Path | None:
    name, _, arguments = spec.partition(":")
    return Path(arguments) if name == "cut" and Path(arguments).is_file() else None


def _cut(spec: str, source: Tensor) -> Tensor:
    if path := mask_file(spec):
        return probes.from_image(source, read_mask(path, source.shape))
    try:
        x, y, radius = map(float, spec.partition(":")[2].split(","))
    except ValueError:
        raise ValueError("write cut:X,Y,RADIUS, or cut: and a mask file that exists") from None
    height, width = source.shape
    if not (0 <= radius <= x < width - radius and radius <= y < height - radius):
        raise ValueError(f"the disc must lie inside the {width}x{height} picture")
    distance = torch.hypot(torch.arange(width) - x, torch.arange(height)[:, None] - y)
    return probes.from_image(source, distance <= radius)


def _named(name: str, arguments: str) -> Any:
    if name not in _SHAPES:
        raise ValueError(f"the name must be cut or one of {', '.join(_SHAPES)}")
    pairs = [word.rpartition("=") for word in arguments.split(",") if word]
    positional = [_number(value) for key, _, value in pairs if not key]
    keywords = {key.strip(): _number(value) for key, _, value in pairs if key}
    return getattr(probes, name)(*positional, **keywords)


def parse(spec: str, source: Callable[[], Tensor]) -> list[Tensor]:
    """The probes that a spec names. ``source`` gives the grey levels to cut from."""
    name, _, arguments = spec.partition(":")
    grey = source() if name == "cut" else None
    try:
        made = _named(name.replace("-", "_"), arguments) if grey is None else _cut(spec, grey)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"--probe {spec}: {error}") from error
    return [made] if isinstance(made, Tensor) else list(made)
