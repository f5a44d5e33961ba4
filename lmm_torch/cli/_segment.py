"""``lmm-torch segment``."""

import contextlib
import os
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from .._io.classes import Classes
from .._io.figures import encode_legend
from .._io.files import FileError, holds
from .._io.images import encode_classes, stored_mask
from .._io.pixel_size import declared_pixel_size
from .._io.tiff import encode_geotiff, georeference_of
from ._batch import Batch, Endings
from ._measured import measured, own_values
from ._measurements import OBJECTS, Tables
from ._models import load_model
from ._overlays import overlay, overlays_of

_ENDINGS = ("_mask.png", "_score.png", "_overlay.png", "_mask.tif", "_branches.png")


def _masks(path: Path, mask: Tensor, region: Tensor | None, classes: Classes) -> Endings:
    files: Endings = {}
    files["_mask.png"] = mask if mask.dtype == torch.bool else encode_classes(mask, classes)
    georeference = georeference_of(path)
    if georeference:
        counts = None if region is None else region.numpy()
        # A mask of two classes is black and white.
        nodata = 128 if mask.dtype == torch.bool else classes.ignore_index
        pixels = stored_mask(mask, classes).numpy()
        files["_mask.tif"] = encode_geotiff(pixels, georeference, counts, nodata)
    return files


def _tables_for(batch: Batch, arguments: Namespace) -> Tables | None:
    if arguments.measure:
        return Tables(arguments, batch.results, batch.paths)
    table = arguments.out / OBJECTS
    outdated = [batch.target(path, ending) for path in batch.paths for ending in _ENDINGS]
    # Unlike Path.exists, this takes a name that is too long.
    if arguments.overwrite and table.exists() and any(map(os.path.exists, outdated)):
        raise FileError(table, "it would no longer agree with the masks; add --measure")
    return None


def _legend(batch: Batch, classes: Classes | None) -> dict[Path, bytes]:
    """Nothing, if the classes have no names or the folder has their legend."""
    if classes is None or not classes.names:
        return {}
    target = batch.arguments.out / "legend.png"
    content = encode_legend(classes)
    if holds(target, content):
        return {}
    batch.results.check(target)
    return {target: content}


def run(arguments: Namespace) -> int:
    asks_for_sizes = arguments.pixel_size or arguments.branches or arguments.prune is not None
    if asks_for_sizes and not arguments.measure:
        raise ValueError("--pixel-size, --branches and --prune are for --measure; give that too")
    model = load_model(arguments.model, arguments)
    batch = Batch(arguments, model.settings.framing, model.files, model.settings)
    tables = _tables_for(batch, arguments)
    legend = _legend(batch, model.settings.classes)

    def segment(path: Path, image: Tensor, region: Tensor | None) -> None:
        model.check_picture(image, region)
        score, mask = model(image, region)
        classes = model.settings.classes or Classes(tuple(range(model.class_count or 2)))
        files = _masks(path, mask, region, classes)
        files["_score.png"] = score.mul_(65535).round_().to(torch.uint16)
        if tables is None:
            files["_overlay.png"] = overlay(image, mask, region, classes.palette)
            batch.write(path, files)
            return
        size = tables.size_to_use(declared_pixel_size(path))
        found = measured(mask.cpu(), region, own_values(path), "yx", size, tables.prune)
        files |= overlays_of(image, found, region, classes.palette)
        titles = classes.names or classes.mask_values
        earlier = [batch.target(path, ending) for ending in _ENDINGS]
        tables.add(path, found, titles, batch.encoded(path, files), earlier)

    with tables or contextlib.nullcontext():
        status = batch.run(segment, _ENDINGS)
    if model.class_count:
        batch.results.write(legend)
    return status
