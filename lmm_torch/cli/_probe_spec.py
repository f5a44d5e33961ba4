"""Read ``--probe NAME:ARGUMENTS``."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import probes
from ..data import read_mask

# For each shape, the arguments that set its size, and how many pixels of a side each unit adds.
_SHAPES = {
    "box": {"size": 1},
    "disc": {"radius": 2},
    "diamond": {"radius": 2},
    "line": {"length": 1},
    "hemisphere": {"radius": 2},
    "paraboloid": {"radius": 2},
    "gaussian": {"sigma": 6, "radius": 2},
    "ring": {"outer": 2},
    "gaussian_with_ring": {"outer": 2},
    "vessel": {"width": 2, "length": 2},
}
_MOST_POINTS = 4096**2


def _number(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value


def mask_file(spec: str) -> Path | None:
    name, _, arguments = spec.partition(":")
    return Path(arguments) if name == "cut" and Path(arguments).is_file() else None


def _cut(spec: str, source: Tensor) -> Tensor:
    path = mask_file(spec)
    if path:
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


def _check_size(name: str, given: dict[str, Any]) -> None:
    if given.get("radius"):
        given = {**given, "sigma": 0}  # It sets the size only by default.
    side = max(given.get(argument, 0) * pixels for argument, pixels in _SHAPES[name].items())
    longest = _MOST_POINTS ** (1 / min(max(given.get("dims", 2), 1), 3))
    if side > longest:
        raise ValueError(f"it would be {side:g} pixels across, past the limit of {longest:.0f}")


def _named(name: str, arguments: str) -> Any:
    if name not in _SHAPES:
        raise ValueError(f"the name must be cut or one of {', '.join(_SHAPES)}")
    positional = []
    keywords = {}
    for word in filter(None, arguments.split(",")):
        key, _, value = word.rpartition("=")
        if key:
            keywords[key.strip()] = _number(value)
        else:
            positional.append(_number(value))
    draw = getattr(probes, name)
    _check_size(name, inspect.signature(draw).bind(*positional, **keywords).arguments)
    return draw(*positional, **keywords)


def parse(spec: str, source: Callable[[], Tensor]) -> list[Tensor]:
    """The probes that a spec names. ``source`` gives the grey levels to cut from."""
    name, _, arguments = spec.partition(":")
    grey = source() if name == "cut" else None
    try:
        made = _named(name.replace("-", "_"), arguments) if grey is None else _cut(spec, grey)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"--probe {spec}: {error}") from error
    return [made] if isinstance(made, Tensor) else list(made)
