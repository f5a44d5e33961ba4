"""``lmm-torch apply``."""

import inspect
import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import functional, lip
from .._io.decode import decode_file
from .._io.depth import Bits, SharedBits
from .._io.files import FileError, check_writable, write_file
from .._operands.images import grey_of
from ..data import read_image, write_image
from . import _probe_spec
from ._batch import Originals
from ._device import device_for

_PROBE_COUNTS = {"bump_detector": 3, "opening_difference": 2}
_DEFAULTS = {"k": 1, "tolerance": 1, "q": 0.5}
_RESIDUES = (
    *("gradient", "top_hat", "bottom_hat", "bump_detector", "opening_difference"),
    *("asplund_distance", "multiplicative_asplund_distance"),
)


def _own_arguments(arguments: Namespace) -> dict[str, Any]:
    accepted = inspect.signature(getattr(functional, arguments.operator)).parameters
    for flag in (*_DEFAULTS, "marker"):
        if getattr(arguments, flag) is not None and flag not in accepted:
            raise ValueError(f"--{flag} does not apply to {arguments.operator}")
    given = {flag: getattr(arguments, flag) for flag in _DEFAULTS if flag in accepted}
    return {flag: _DEFAULTS[flag] if value is None else value for flag, value in given.items()}


def _compute(arguments: Namespace, f: Tensor, banks: list[Tensor], marker: Tensor | None) -> Tensor:
    name = arguments.operator
    options = {
        "M": arguments.M,
        "padding_mode": arguments.padding_mode,
        **_own_arguments(arguments),
    }
    if name == "alternating_sequential_filter":
        return functional.alternating_sequential_filter(f, banks, **options)
    if len(banks) != _PROBE_COUNTS.get(name, 1):
        raise ValueError(f"{name} takes {_PROBE_COUNTS.get(name, 1)} --probe, got {len(banks)}")
    if name != "reconstruction":
        return getattr(functional, name)(f, *banks, **options)
    if marker is None or banks[0].dtype != torch.bool:
        raise ValueError("reconstruction needs --marker, and a flat --probe such as box:3")
    if marker.shape != f.shape:
        raise FileError(
            arguments.marker, f"wrong size or channels: it must match {arguments.image}"
        )
    return functional.reconstruction(marker, f, banks[0])


def _picture(arguments: Namespace, result: Tensor, dtype: torch.dtype) -> Tensor:
    M = arguments.M
    black = lip.from_image(torch.zeros(()), M).item()
    finite = result[result.isfinite()]
    # The multiplicative map is not in grey levels, so it has no range of its own.
    if (arguments.stretch or arguments.operator.startswith("multiplicative")) and finite.numel():
        result = (result - finite.min()) * (black / (finite.max() - finite.min()).clamp(min=1e-9))
    suffix = arguments.out.suffix.lower()
    if suffix not in (".tif", ".tiff") and (suffix != ".png" or dtype != torch.uint16):
        dtype = torch.uint8
    return lip.to_image(black - result if arguments.operator in _RESIDUES else result, dtype, M)


def _grey_levels(path: Path, bits: Bits, M: float) -> tuple[Tensor, torch.dtype]:
    """Also the dtype to write. The values that an earlier call saved come back exactly."""
    if path.suffix.lower() == ".npy":
        pixels = decode_file(path).pixels
        if pixels.dtype.kind == "f" and not 0 <= pixels.min() <= pixels.max() <= 1:
            print(f"{path} is taken as grey levels, where 0 is white.", file=sys.stderr)
            return torch.tensor(pixels).permute(2, 0, 1).float(), torch.float32
    image = read_image(path, bits)
    return lip.from_image(image, M), image.dtype


def run(arguments: Namespace) -> int:
    others = [arguments.probe_image, arguments.marker, *map(_probe_spec.mask_file, arguments.probe)]
    Originals([arguments.image, *others]).protect(arguments.out)
    pictures = [path for path in (arguments.image, *others[:2]) if path]
    bits, device = arguments.bits or SharedBits(pictures), device_for(arguments.device)
    read = {path: _grey_levels(path, bits, arguments.M) for path in pictures}

    def levels(path: Path | None, colour: bool = arguments.colour) -> Tensor:
        f = read[path or arguments.image][0].to(device)
        return f if colour else grey_of(f)

    def source() -> Tensor:
        return levels(arguments.probe_image, colour=False)[0].cpu()

    banks = [b for spec in arguments.probe for b in _probe_spec.parse(spec, source)]
    check_writable(arguments.out.parent)
    marker = levels(arguments.marker) if arguments.marker else None
    result = _compute(arguments, levels(None), banks, marker).cpu()
    if arguments.out.suffix.lower() == ".npy":
        buffer = io.BytesIO()
        np.save(buffer, result.squeeze(0).numpy())
        write_file(arguments.out, buffer.getvalue())
    else:
        write_image(_picture(arguments, result, read[arguments.image][1]), arguments.out)
    print(f"{arguments.out}: values from {result.min():.4g} to {result.max():.4g}")
    return 0
