"""``lmm-torch relight``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import lip
from .._images import cell_means, intensities, with_channels
from .._io.files import FileError
from .._io.terminal import say
from ..data import read_with_region
from ..light import Denoise, Deshadow, Relight
from ..models import Framing
from ._batch import Batch, collect, masks_in
from ._device import device_for
from ._faults import Faults
from ._flags import reading_of

_HALF_A_STOP = 2**0.5


def in_colour(image: Tensor) -> Tensor:
    """As floats. A grey picture gets three channels, so that a folder may mix the two."""
    return with_channels(intensities(image), 3 if image.shape[-3] == 1 else image.shape[-3])


def well_lit(paths: list[Path], arguments: Namespace, mask: Path | None) -> Iterator[Any]:
    """Items for ``Relight.calibrate``, in colour. Those without a mask of their own count whole."""
    masks = masks_in(mask)
    for path in paths:
        try:
            own = masks.find(path) if masks else None
        except FileError:
            own = None
            say(f"{path} has no mask, so all of it sets the reference")
        image, region = read_with_region(
            path, own, Framing(), arguments.bits, **reading_of(arguments)
        )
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


def _relight_for(arguments: Namespace, paths: list[Path]) -> Relight | None:
    options: dict[str, Any] = {"local": arguments.local or arguments.scale is not None}
    if arguments.scale is not None:
        options["scale"] = arguments.scale
    if paths:
        return Relight.calibrate(well_lit(paths, arguments, arguments.mask), **options)
    if arguments.deshadow and not options["local"]:
        print("Without --like, each picture gets the light of its best-lit part.", file=sys.stderr)
        return None
    print("Without --like, every channel is brought to mid-grey.", file=sys.stderr)
    return Relight(**options)


def _corrected(image: Tensor, corrections: torch.nn.Sequential) -> Tensor:
    is_deep = image.dtype == torch.uint16
    for correction in corrections:
        image = correction(image)
        if is_deep:  # Floats would be taken to have 8 bits.
            image = (image * 65535).round().to(torch.uint16)
    return intensities(image)


def _say_what_was_lifted(path: Path, before: Tensor, after: Tensor) -> None:
    """A wide dark thing that comes in over the border cannot be told from a shadow."""
    dim, lit = (cell_means(image.mean(0, keepdim=True), 4) + 1 / 255 for image in (before, after))
    is_lifted = lit > _HALF_A_STOP * dim
    if is_lifted.any():
        stops = (lit / dim)[is_lifted].log2().median()
        say(
            f"{path}: {is_lifted.float().mean():.1%} of it was taken for shadow, and brightened by "
            f"about {stops:.1f} stops. If a crack or a stripe went with it, raise --radius"
        )


def run(arguments: Namespace) -> int:
    device = device_for(arguments.device)
    paths = like(arguments.like or [])
    relight = _relight_for(arguments, paths)
    if relight is not None:
        relight.to(device)
    first = torch.nn.Sequential()
    if arguments.denoise:
        first.append(Denoise())
    if arguments.deshadow:
        first.append(Deshadow(arguments.radius))

    batch = Batch(arguments, Framing(), paths)

    @torch.no_grad()
    def work(path: Path, image: Tensor, mask: Tensor | None) -> None:
        given = intensities(image)
        result = _corrected(image.to(device), first).cpu()
        if mask is not None:
            result = torch.where(mask, result, given)
        if arguments.deshadow:
            _say_what_was_lifted(path, given, result)
        if relight is not None:
            relight.bits = 16 if image.dtype == torch.uint16 else 8
            result = relit(relight, result, mask)
        if image.is_floating_point():
            batch.write(path, {".tif": result})
        else:
            batch.write(path, {".png": lip.to_image(lip.from_image(result), image.dtype)})

    return batch.run(work)
