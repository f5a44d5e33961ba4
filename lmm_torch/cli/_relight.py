"""``lmm-torch relight``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import lip
from .._io.depth import SharedBits
from .._io.files import FileError
from .._operands.images import intensities, with_channels
from ..data import read_with_region
from ..light import Relight
from ..models import Framing, Settings
from ._batch import Faults, collect, masks_in, process
from ._device import device_for
from ._flags import reading_of


def in_colour(image: Tensor) -> Tensor:
    """As floats. A grey picture gets three channels, so that a folder may mix the two."""
    return with_channels(intensities(image), 3 if image.shape[-3] == 1 else image.shape[-3])


def well_lit(paths: list[Path], arguments: Namespace, mask: Path | None) -> Iterator[Any]:
    """Items for ``Relight.calibrate``, in colour. Those without a mask of their own count whole."""
    masks = masks_in(mask)
    bits = arguments.bits or SharedBits(paths)
    for path in paths:
        try:
            own = masks.find(path) if masks else None
        except FileError:
            own = None
            print(f"{path} has no mask, so all of it sets the reference", file=sys.stderr)
        image, region = read_with_region(path, own, Framing(), bits, **reading_of(arguments))
        yield in_colour(image), {"fov": region}


def like(given: list[Path]) -> list[Path]:
    faults = Faults()
    paths = collect(given, faults)
    if faults.finish():
        raise ValueError("--like must name well-lit pictures")
    return paths


def relit(relight: Relight, image: Tensor, mask: Tensor | None) -> Tensor:
    """A grey picture stays grey."""
    colour = in_colour(image).to(relight.reference.device)
    return with_channels(relight(colour, mask), image.shape[-3]).cpu()


def run(arguments: Namespace) -> int:
    device = device_for(arguments.device)
    paths = like(arguments.like or [])
    options: dict[str, Any] = {"local": arguments.local or arguments.scale is not None}
    options |= {} if arguments.scale is None else {"scale": arguments.scale}
    if paths:
        relight = Relight.calibrate(well_lit(paths, arguments, arguments.mask), **options)
    else:
        print("Without --like, every channel is brought to mid-grey.", file=sys.stderr)
        relight = Relight(**options)
    relight.to(device)

    @torch.no_grad()
    def work(image: Tensor, mask: Tensor | None) -> dict[str, Tensor | bytes]:
        result = relit(relight, image, mask)
        if image.is_floating_point():
            return {".tif": result}
        return {".png": lip.to_image(lip.from_image(result), image.dtype)}

    return process(arguments, work, Settings(), paths)
