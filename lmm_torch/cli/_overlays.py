"""A mask laid over its picture."""

from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .. import labels, lip
from .._images import as_rgb
from .._io.classes import Colour
from ._measured import Measured

_FOREGROUND = (0, 255, 128)
_OUTLINE = (64, 160, 255)
# Objects of one class take these in turn, which shows where two of them are one.
_BY_TURNS = ((0, 255, 128), (255, 64, 160), (255, 210, 0), (0, 200, 255), (255, 120, 0))
_OPACITY = 0.3
_ROWS_AT_ONCE = 256
# Numbers cover no more than this share of a picture, unless they are this few.
_COVERED = 0.04
_FEW_NUMBERS = 20
_TIP = (255, 255, 0)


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


def _anchors(numbers: Tensor) -> dict[int, list[int]]:
    """For each number, its pixel nearest its centroid, which may itself lie beside a bent shape."""
    places = numbers.nonzero()
    values, owners = numbers[numbers > 0].unique(return_inverse=True)
    sums = torch.stack([owners.bincount(axis.double()) for axis in places.T], 1)
    centroids = sums / owners.bincount()[:, None]
    order = np.lexsort([(places - centroids[owners]).square().sum(1), owners])
    nearest = order[np.flatnonzero(np.diff(owners[order], prepend=-1))]
    return dict(zip(values.tolist(), places[nearest].tolist(), strict=True))


def _write_numbers(
    canvas: Image.Image, numbers: Tensor, names: Sequence[int], are_lines: bool = False
) -> None:
    """The largest shapes get theirs first. None covers another, and most pixels stay clear."""
    size = min(max(max(numbers.shape) // 70, 10), 40)
    font = ImageFont.load_default(size)
    pen = ImageDraw.Draw(canvas)
    areas = numbers.flatten().bincount().tolist()
    is_covered = np.zeros(numbers.shape, bool)
    room = max(_COVERED * is_covered.size, _FEW_NUMBERS * 2 * size**2)
    for number, (y, x) in sorted(_anchors(numbers).items(), key=lambda item: -areas[item[0]]):
        text = str(names[number - 1])
        half = int(font.getlength(text)) // 2 + 2
        if areas[number] < 2 * size**2 and not are_lines:
            y -= size  # It would hide its shape.
        x = max(min(x, canvas.width - half), half)
        y = max(min(y, canvas.height - size // 2), size // 2)
        box = is_covered[y - size // 2 : y + size // 2 + 1, x - half : x + half]
        if box.any():
            continue
        box[...] = True
        pen.text((x, y), text, "white", font, "mm", stroke_width=1, stroke_fill="black")
        room -= box.size
        if room <= 0:
            break


def _backdrop(image: Tensor) -> Tensor:
    picture = _as_bytes(image)
    if picture.max() < 128:  # Nothing could be checked on so dim a picture.
        picture *= 255 // max(int(picture.max()), 1)
    return picture


def _by_turns(count: int) -> list[Colour]:
    return [_BY_TURNS[number % len(_BY_TURNS)] for number in range(count)]


def _tint(picture: Tensor, numbers: Tensor, colours: list[Colour], opacity: float) -> None:
    inside = numbers > 0
    tints = torch.tensor(colours, dtype=torch.float32).view(-1, 3)[numbers[inside] - 1].T
    picture[:, inside] = picture[:, inside].float().lerp(tints, opacity).round().byte()


def _as_canvas(picture: Tensor) -> Image.Image:
    return Image.fromarray(picture.permute(1, 2, 0).numpy())


def _as_tensor(canvas: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(canvas)).permute(2, 0, 1)


def _numbered(
    image: Tensor, found: Measured, region: Tensor | None, palette: list[Colour]
) -> Tensor:
    """Translucent, with the objects' numbers in the table."""
    picture = _backdrop(image)
    colours = _by_turns(len(found.ids))
    if len(palette) > 2:
        colours = [palette[number] for number in found.classes]
    _tint(picture, found.rows, colours, _OPACITY)
    canvas = _as_canvas(_outlined(picture, region))
    if found.ids:
        _write_numbers(canvas, found.rows, found.ids)
    return _as_tensor(canvas)


def _with_branches(image: Tensor, found: Measured, lines: Tensor) -> Tensor:
    """Centre lines in colours, with white forks and yellow tips. A volume is seen along z."""
    table = found.branches
    nodes = torch.stack([table["start"], table["end"]], 1) / torch.tensor(found.spacing)
    nodes = nodes[..., [found.axes.index(axis) for axis in "xy"]]
    lines = as_seen(lines, found.axes)
    thickness = max(lines.shape) // 1000
    # In grey, or a red line would be lost on a retina.
    picture = _backdrop(image)[1].repeat(3, 1, 1)
    _tint(picture, labels.expand(lines, thickness), _by_turns(len(nodes)), 1)
    canvas = _as_canvas(picture)
    pen = ImageDraw.Draw(canvas)
    for place, degree in zip(
        nodes.flatten(0, 1).tolist(), table["degrees"].flatten().tolist(), strict=True
    ):
        if degree != 2:
            pen.circle(place, 1.5 * (thickness + 1), _TIP if degree == 1 else "white")
    if lines.any():
        _write_numbers(canvas, lines, table["branch"].tolist(), are_lines=True)
    return _as_tensor(canvas)


def as_seen(values: Tensor, axes: str) -> Tensor:
    """``(H, W)``: of a volume, the highest values along z."""
    if "z" in axes:
        values = values.amax(axes.index("z"))
    return values.T if axes[0] == "x" else values


def overlays_of(
    image: Tensor, found: Measured, region: Tensor | None, palette: list[Colour]
) -> dict[str, Tensor]:
    """By the ending of their files' names. ``image`` is a picture, or a volume ``as_seen``."""
    pictures = {}
    if found.axes == "yx":
        pictures["_overlay.png"] = _numbered(image, found, region, palette)
    if found.lines is not None:
        pictures["_branches.png"] = _with_branches(image, found, found.lines)
    return pictures
