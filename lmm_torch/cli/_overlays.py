"""A mask laid over its picture."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .. import lip
from .._images import as_rgb
from .._io.classes import Colour
from ._measurements import Objects

_FOREGROUND = (0, 255, 128)
_OUTLINE = (64, 160, 255)
# Objects of one class take these in turn, which shows where two of them are one.
_BY_TURNS = ((0, 255, 128), (255, 64, 160), (255, 210, 0), (0, 200, 255), (255, 120, 0))
_OPACITY = 0.3
_ROWS_AT_ONCE = 256
_MOST_NUMBERS = 20_000


def _rim(region: Tensor) -> Tensor:
    width = max(max(region.shape) // 500, 1)
    inner = region.clone()
    for view, whole in ((inner, region), (inner.T, region.T)):
        view[width:] &= whole[:-width]
        view[:-width] &= whole[width:]
    return inner.logical_xor_(region)


def _as_bytes(image: Tensor) -> Tensor:
    """In strips, since whole copies of a large picture would outweigh the net."""
    picture = torch.empty(3, *image.shape[1:], dtype=torch.uint8)
    strips = (x.split(_ROWS_AT_ONCE, -2) for x in (picture, as_rgb(image)))
    for target, pixels in zip(*strips, strict=True):
        target.copy_(lip.to_image(lip.from_image(pixels)))
    return picture


def _outlined(picture: Tensor, region: Tensor | None) -> Tensor:
    if region is not None:
        picture[:, _rim(region)] = torch.tensor(_OUTLINE, dtype=torch.uint8)[:, None]
    return picture


def overlay(image: Tensor, mask: Tensor, region: Tensor | None, palette: list[Colour]) -> Tensor:
    colours = torch.tensor(palette, dtype=torch.uint8)
    picture = _as_bytes(image)
    strips = (x.split(_ROWS_AT_ONCE, -2) for x in (picture, mask))
    for target, found in zip(*strips, strict=True):
        if mask.dtype == torch.bool:
            target[:, found] = torch.tensor(_FOREGROUND, dtype=torch.uint8)[:, None]
        else:
            target.copy_(target // 2 + colours[found].movedim(2, 0) // 2)
    return _outlined(picture, region)


def _anchors(objects: Tensor) -> list[list[int]]:
    """Each object's pixel nearest its centroid, which may itself lie beside a bent one."""
    places = objects.nonzero()
    numbers = objects[objects > 0].long() - 1
    sums = torch.stack([numbers.bincount(axis.double()) for axis in places.T], 1)
    centroids = sums / numbers.bincount()[:, None]
    order = np.lexsort([(places - centroids[numbers]).square().sum(1), numbers])
    return places[order[np.flatnonzero(np.diff(numbers[order], prepend=-1))]].tolist()


def _with_numbers(picture: Tensor, objects: Tensor, numbers: Sequence[int]) -> Tensor:
    canvas = Image.fromarray(picture.permute(1, 2, 0).numpy())
    size = min(max(max(objects.shape) // 50, 11), 48)
    font = ImageFont.load_default(size)
    pen = ImageDraw.Draw(canvas)
    areas = objects.flatten().bincount().tolist()
    for number, area, (y, x) in zip(numbers, areas[1:], _anchors(objects), strict=True):
        half = int(font.getlength(str(number))) // 2 + 2
        if area < 2 * size**2:
            y -= size  # It would hide its object.
        x = max(min(x, canvas.width - half), half)
        y = max(min(y, canvas.height - size // 2), size // 2)
        pen.text((x, y), str(number), "white", font, "mm", stroke_width=1, stroke_fill="black")
    return torch.from_numpy(np.array(canvas)).permute(2, 0, 1)


def numbered_overlay(
    image: Tensor,
    objects: Tensor,
    measured: Objects,
    region: Tensor | None,
    palette: list[Colour],
) -> Tensor:
    """Translucent, with each object's number in the table. ``objects`` counts its rows from 1."""
    rows = measured.rows
    picture = _as_bytes(image)
    if picture.max() < 128:  # Nothing could be checked on so dim a picture.
        picture *= 255 // max(int(picture.max()), 1)
    if not rows:
        return _outlined(picture, region)
    colours = [_BY_TURNS[number % len(_BY_TURNS)] for number in range(len(rows))]
    if len(palette) > 2:
        colours = [palette[row.class_number] for row in rows]
    inside = objects > 0
    tints = torch.tensor(colours, dtype=torch.float32)[objects[inside] - 1].T
    picture[:, inside] = picture[:, inside].float().lerp(tints, _OPACITY).round().byte()
    picture = _outlined(picture, region)
    if len(rows) > _MOST_NUMBERS:
        warnings.warn(f"its overlay shows no numbers past {_MOST_NUMBERS:,} objects", stacklevel=1)
        return picture
    return _with_numbers(picture, objects, measured.numbers)
