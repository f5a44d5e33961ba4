"""``lmm-torch apply``."""

import ast
import inspect
import io
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import functional, lip, probes
from .._images import grey_of
from .._io.decode import decode_file
from .._io.files import FileError, Results, prepare_folder
from .._io.images import encode_image
from .._io.terminal import say
from ..data import read_image, read_mask
from ._device import device_for
from ._flags import reading_of
from ._operators import ALL_PROBES, OPERATORS, Gives, Operator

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


# What these flags stand for when an operator needs them and they are not given.
_DEFAULTS = {"k": 1, "tolerance": 1, "q": 0.5}


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _keywords(arguments: Namespace, operator: Operator) -> dict[str, Any]:
    name = arguments.operator
    for flag in _DEFAULTS:
        if getattr(arguments, flag) is not None and flag not in operator.flags:
            raise ValueError(f"--{flag} does not apply to {name}")
    needs_marker = operator.takes_marker or operator.takes_seeds
    if arguments.marker is not None and not needs_marker:
        raise ValueError(f"--marker does not apply to {name}")
    if arguments.marker is None and needs_marker:
        raise ValueError(f"{name} needs --marker")
    keywords = {}
    for flag in operator.flags:
        given = getattr(arguments, flag)
        keywords[flag] = _DEFAULTS[flag] if given is None else given
    for setting in arguments.set:
        key, _, text = setting.partition("=")
        keywords[key] = _value(text)
    return keywords


def _probe_keywords(name: str, operator: Operator, probes: list[Tensor]) -> dict[str, Any]:
    if operator.probes == (ALL_PROBES,):
        return {ALL_PROBES: probes}
    if not operator.needed <= len(probes) <= len(operator.probes):
        raise ValueError(f"{name} takes {len(operator.probes)} --probe, got {len(probes)}")
    if operator.takes_mask:
        probes = [b if b.dtype == torch.bool else b > -math.inf for b in probes]
    keywords = dict(zip(operator.probes, probes, strict=False))
    if "footprint" in keywords and keywords["footprint"].dtype != torch.bool:
        raise ValueError(f"{name} needs a flat --probe such as box:3")
    return keywords


def _picture(arguments: Namespace, result: Tensor, gives: Gives, dtype: torch.dtype) -> Tensor:
    """``dtype`` is the input's, which is kept if the format can hold it."""
    if result.dtype == torch.bool:
        return result
    if gives is Gives.COUNT:
        top = result.nan_to_num(0, 0).max().clamp(min=1)
        return (255 * result / top).clamp(max=255).ceil().byte()
    black = lip.from_image(torch.zeros(()), arguments.M).item()
    finite = result[result.isfinite()]
    if (arguments.stretch or gives is Gives.RATIO) and finite.numel():
        span = (finite.max() - finite.min()).clamp(min=1e-9)
        result = (result - finite.min()) * (black / span)
    if gives is not Gives.PICTURE:
        result = black - result
    suffix = arguments.out.suffix.lower()
    keeps_dtype = suffix in (".tif", ".tiff") or (suffix == ".png" and dtype == torch.uint16)
    return lip.to_image(result, dtype if keeps_dtype else torch.uint8, arguments.M)


def _encode_values(result: Tensor) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, result.squeeze(0).numpy())
    return buffer.getvalue()


def _grey_levels(path: Path, arguments: Namespace) -> tuple[Tensor, torch.dtype]:
    """Also the dtype to write. The values that an earlier call saved come back exactly."""
    if arguments.levels and path.suffix.lower() == ".npy":
        return torch.tensor(decode_file(path).pixels).permute(2, 0, 1).float(), torch.float32
    image = read_image(path, arguments.bits, **reading_of(arguments))
    return lip.from_image(image, arguments.M), image.dtype


def run(arguments: Namespace) -> int:
    name = arguments.operator
    operator = OPERATORS[name]
    keywords = _keywords(arguments, operator)
    paths = [path for path in (arguments.image, arguments.probe_image, arguments.marker) if path]
    results = Results([*paths, *map(mask_file, arguments.probe)], arguments.overwrite)
    results.check(arguments.out)
    device = device_for(arguments.device)

    levels = {}
    dtypes = {}
    for path in paths:
        levels[path], dtypes[path] = _grey_levels(path, arguments)

    def source() -> Tensor:
        return grey_of(levels[arguments.probe_image or arguments.image])[0]

    def operand(path: Path) -> Tensor:
        if operator.takes_mask:
            return read_mask(path)[None].to(device)
        f = levels[path].to(device)
        return f if arguments.colour else grey_of(f)

    probes = [b for spec in arguments.probe for b in parse(spec, source)]
    keywords |= _probe_keywords(name, operator, probes)
    prepare_folder(arguments.out.parent)
    operands = [operand(arguments.image)]
    if operator.takes_marker:
        operands.insert(0, operand(arguments.marker))
        if operands[0].shape != operands[1].shape:
            cause = f"wrong size or channels: it must match {arguments.image}"
            raise FileError(arguments.marker, cause)
    if operator.takes_seeds:
        seeds = read_mask(arguments.marker, operands[0].shape[1:]).to(device)
        seeds = functional.label(seeds) if name == "watershed" else seeds
        operands.append(seeds.expand_as(operands[0]))
    try:
        # As a batch of one, so that bands are not taken for a volume.
        result = getattr(functional, name)(*(x[None] for x in operands), **keywords)[0].cpu()
    except TypeError as error:
        raise ValueError(f"{error}; arguments are given as --set NAME=VALUE") from error

    if arguments.out.suffix.lower() == ".npy":
        content = _encode_values(result)
    else:
        picture = _picture(arguments, result, operator.gives, dtypes[arguments.image])
        content = encode_image(picture, arguments.out)
    results.write({arguments.out: content})
    low = float(result.min())
    high = float(result.max())
    say(f"{arguments.out}: values from {low:.4g} to {high:.4g}", out=True)
    return 0
