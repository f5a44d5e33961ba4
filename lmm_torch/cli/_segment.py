"""``lmm-torch segment``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import lip
from .._io.classes import Classes
from .._io.encode import encode_classes, stored_mask
from .._io.figures import encode_legend
from .._io.geotiff import encode_geotiff, georeference_of
from .._io.results import Results
from .._operands.images import as_rgb
from ._batch import process
from ._measurements import Measurements
from ._models import load_model

_FOREGROUND = (0, 255, 128)
_OUTLINE = (64, 160, 255)
_ROWS_AT_ONCE = 256


def _rim(region: Tensor) -> Tensor:
    width = max(max(region.shape) // 500, 1)
    inner = region.clone()
    for view, whole in ((inner, region), (inner.T, region.T)):
        view[width:] &= whole[:-width]
        view[:-width] &= whole[width:]
    return inner.logical_xor_(region)


def _overlay(image: Tensor, mask: Tensor, region: Tensor | None, palette: list[Any]) -> Tensor:
    """In strips, since whole copies of a large picture would outweigh the net."""
    colours = torch.tensor(palette, dtype=torch.uint8)
    picture = torch.empty(3, *mask.shape, dtype=torch.uint8)
    strips = (x.split(_ROWS_AT_ONCE, -2) for x in (picture, as_rgb(image), mask))
    for target, pixels, found in zip(*strips, strict=True):
        target.copy_(lip.to_image(lip.from_image(pixels)))
        if mask.dtype == torch.bool:
            target[:, found] = torch.tensor(_FOREGROUND, dtype=torch.uint8)[:, None]
        else:
            target.copy_(target // 2 + colours[found].movedim(2, 0) // 2)
    if region is not None:
        picture[:, _rim(region)] = torch.tensor(_OUTLINE, dtype=torch.uint8)[:, None]
    return picture


def run(arguments: Namespace) -> int:
    if arguments.pixel_size is not None and not arguments.measure:
        raise ValueError("--pixel-size is for --measure; give both")
    model = load_model(arguments.model or "fundus", arguments)
    classes = model.settings.classes
    measurements = Measurements(classes, arguments.pixel_size)
    table = arguments.out / Measurements.FILE
    results = Results(arguments.inputs, arguments.overwrite)
    if arguments.measure:
        results.check(table)

    def segment(path: Path, image: Tensor, region: Tensor | None) -> dict[str, Tensor | bytes]:
        model.check_picture(image, region)
        score, mask = model(image, region)
        if arguments.measure:
            measurements.add(path, mask)
        count = max(int(mask.max()) + 1, 2)
        known = classes or Classes(tuple(range(count)))
        files: dict[str, Tensor | bytes] = {
            "_mask.png": mask if mask.dtype == torch.bool else encode_classes(mask, known),
            "_score.png": score.mul_(65535).round_().to(torch.uint16),
            "_overlay.png": _overlay(image, mask, region, known.palette),
        }
        georeference = georeference_of(path)
        if georeference:
            files["_mask.tif"] = encode_geotiff(stored_mask(mask, known).numpy(), georeference)
        return files

    status = process(arguments, segment, model.settings, model.files)
    if measurements.found:
        results.write({table: measurements.as_csv()})
        print(f"{sum(map(len, measurements.found.values()))} objects measured in {table}")
    if classes and classes.names and model.class_count:
        inputs = [*arguments.inputs, *(path / "legend.png" for path in arguments.inputs)]
        legend = {arguments.out / "legend.png": encode_legend(classes)}
        Results(inputs, arguments.overwrite).write(legend)
    return status
