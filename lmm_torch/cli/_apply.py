"""``lmm-torch apply``."""

import ast
import inspect
import io
import math
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import functional, lip
from .._io.decode import decode_file
from .._io.depth import Bits, SharedBits
from .._io.files import FileError, prepare_folder, write_file
from .._io.results import Results
from .._operands.images import grey_of
from ..data import read_image, read_mask, write_image
from . import _probe_spec
from ._device import device_for
from ._flags import reading_of

# What these flags stand for when an operator needs them and they are not given.
_DEFAULTS = {"k": 1, "tolerance": 1, "q": 0.5}


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _takes_mask(name: str) -> bool:
    """Such an operator has no grey levels, and so neither a probe's heights nor an ``M``."""
    first, *rest = inspect.signature(getattr(functional, name)).parameters
    return first == "mask" or "dims" in rest


def _bind(arguments: Namespace, banks: list[Tensor]) -> Callable[..., Tensor]:
    """The operator with all but its pictures filled in, going by its signature."""
    name, operator = arguments.operator, getattr(functional, arguments.operator)
    parameters = inspect.signature(operator).parameters
    has_options = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    given = {
        flag: x for flag in (*_DEFAULTS, "marker") if (x := getattr(arguments, flag)) is not None
    }
    if strangers := [flag for flag in given if flag not in parameters]:
        raise ValueError(f"--{strangers[0]} does not apply to {name}")
    keywords = {flag: given.get(flag, x) for flag, x in _DEFAULTS.items() if flag in parameters}
    keywords |= {"M": arguments.M} if has_options or "M" in parameters else {}
    keywords |= {"padding_mode": arguments.padding_mode} if has_options else {}
    keywords |= {key: _value(text) for key, _, text in (s.partition("=") for s in arguments.set)}
    pictures = 1 + ("marker" in parameters)
    takes_mask = _takes_mask(name)
    banks = [b if b.dtype == torch.bool else b > -math.inf for b in banks] if takes_mask else banks
    slots = [p for p in list(parameters.values())[pictures:] if "Tensor" in str(p.annotation)]
    slots = [p for p in slots if "float" not in str(p.annotation)]
    needed = [p for p in slots if p.default is p.empty]
    if needed and "Sequence" in str(needed[0].annotation):
        keywords[needed[0].name] = banks
    elif len(needed) <= len(banks) <= len(needed or slots):
        keywords |= {slot.name: bank for slot, bank in zip(slots, banks, strict=False)}
    else:
        raise ValueError(f"{name} takes {len(needed or slots)} --probe, got {len(banks)}")
    if "footprint" in keywords and keywords["footprint"].dtype != torch.bool:
        raise ValueError(f"{name} needs a flat --probe such as box:3")
    if pictures == 2 and arguments.marker is None:
        raise ValueError(f"{name} needs --marker")

    def run(*images: Tensor) -> Tensor:
        try:
            return operator(*images[-pictures:], **keywords)
        except TypeError as error:
            raise ValueError(f"{error}; arguments are given as --set NAME=VALUE") from error

    return run


def _is_residue(operator: Callable[..., Tensor], f: Tensor) -> bool:
    """A residue or a distance does not follow the level of a plain picture, as a filter does."""
    plain = torch.zeros_like(f[:1, :8, :8])
    low, high = (operator(plain + level, plain + level).nan_to_num() for level in (0.25, 0.5))
    return torch.allclose(low, high, atol=0.01)


def _picture(arguments: Namespace, result: Tensor, is_residue: bool, dtype: torch.dtype) -> Tensor:
    M = arguments.M
    black = lip.from_image(torch.zeros(()), M).item()
    finite = result[result.isfinite()]
    # The multiplicative map is not in grey levels, so it has no range of its own.
    has_no_range = arguments.operator.startswith("multiplicative")
    if (arguments.stretch or has_no_range) and finite.numel():
        result = (result - finite.min()) * (black / (finite.max() - finite.min()).clamp(min=1e-9))
    suffix = arguments.out.suffix.lower()
    if suffix not in (".tif", ".tiff") and (suffix != ".png" or dtype != torch.uint16):
        dtype = torch.uint8
    return lip.to_image(black - result if is_residue or has_no_range else result, dtype, M)


def _grey_levels(path: Path, bits: Bits, arguments: Namespace) -> tuple[Tensor, torch.dtype]:
    """Also the dtype to write. The values that an earlier call saved come back exactly."""
    if path.suffix.lower() == ".npy" and arguments.value_range is None:
        pixels = decode_file(path).pixels
        if pixels.dtype.kind == "f" and not 0 <= pixels.min() <= pixels.max() <= 1:
            print(f"{path} is taken as grey levels, where 0 is white.", file=sys.stderr)
            return torch.tensor(pixels).permute(2, 0, 1).float(), torch.float32
    image = read_image(path, bits, **reading_of(arguments))
    return lip.from_image(image, arguments.M), image.dtype


def run(arguments: Namespace) -> int:
    others = [arguments.probe_image, arguments.marker, *map(_probe_spec.mask_file, arguments.probe)]
    Results([arguments.image, *others]).check_named(arguments.out)
    pictures = [path for path in (arguments.image, *others[:2]) if path]
    bits, device = arguments.bits or SharedBits(pictures), device_for(arguments.device)
    read = {path: _grey_levels(path, bits, arguments) for path in pictures}

    def levels(path: Path | None, colour: bool = arguments.colour) -> Tensor:
        f = read[path or arguments.image][0].to(device)
        return f if colour else grey_of(f)

    def source() -> Tensor:
        return levels(arguments.probe_image, colour=False)[0].cpu()

    banks = [b for spec in arguments.probe for b in _probe_spec.parse(spec, source)]
    prepare_folder(arguments.out.parent)
    operator, f, marker = _bind(arguments, banks), levels(None), levels(arguments.marker)
    if _takes_mask(arguments.operator):
        f = marker = read_mask(arguments.image)[None].to(device)
    if marker.shape != f.shape:
        raise FileError(
            arguments.marker, f"wrong size or channels: it must match {arguments.image}"
        )
    result = operator(marker, f).cpu()
    if arguments.out.suffix.lower() == ".npy":
        buffer = io.BytesIO()
        np.save(buffer, result.squeeze(0).numpy())
        write_file(arguments.out, buffer.getvalue())
    elif result.dtype == torch.bool:
        write_image(result, arguments.out)
    elif f.dtype == torch.bool:  # Numbers of pieces, or distances.
        top = result.nan_to_num(0, 0).max().clamp(min=1)
        write_image((255 * result / top).clamp(max=255).ceil().byte(), arguments.out)
    else:
        is_residue, dtype = _is_residue(operator, f), read[arguments.image][1]
        write_image(_picture(arguments, result, is_residue, dtype), arguments.out)
    print(f"{arguments.out}: values from {float(result.min()):.4g} to {float(result.max()):.4g}")
    return 0
