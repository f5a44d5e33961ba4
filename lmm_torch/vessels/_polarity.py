"""Tell an angiogram, whose vessels are bright, from a photograph."""

import math
import warnings

import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._images import check_picture, intensities, negative, with_regions, zoomed_size
from ..models import Framing
from ._field_of_view import estimate_fov, fit_circle, is_round

_DIAMETER = 256
_CLEARLY = 2
_FAINTEST = 2e-6


def _line_energies(image: Tensor, fov: Tensor | None) -> tuple[float, float]:
    """Of the bright lines and of the dark ones, for each pixel."""
    check_picture(image, batched=False)
    ((picture, region),) = with_regions(image, fov, estimate_fov)
    zoom = _DIAMETER / (2 * fit_circle(region).radius)
    frame = Framing().frame(region)
    frame = frame._replace(size=zoomed_size(frame.size, zoom))
    green = intensities(frame.prepare(picture[len(picture) // 2, None], region))[0].float()
    background = F.rank_min(
        green, probes.box(5), 13, M=math.inf, dilation_rate=2, padding_mode="reflect"
    )
    inside = F.erosion(frame.enter(region[None].float())[0] > 0.99, probes.box(25))
    if not inside.any():
        return 0, 0
    # Spots of either kind are common, so only what holds a short line counts.
    details = torch.stack([green - background, background - green])
    lines = [F.erosion(details, probes.line(9, angle), M=math.inf) for angle in range(0, 180, 20)]
    bright, dark = torch.stack(lines).amax(0)[:, inside].clamp(min=0).square().mean(1).tolist()
    return bright, dark


def are_bright(image: Tensor, fov: Tensor | None = None) -> bool:
    """Whether the thin lines in a ``(C, H, W)`` picture are mostly brighter than their background.

    The segmenters look for dark ones, so they take the negative of such a picture if it is grey.

    Args:
        image: ``(C, H, W)``, uint8, uint16 or float in ``[0, 1]``.
        fov: the field of view, bool ``(H, W)``. By default it is estimated.

    Returns:
        True or False.

    Examples:
        >>> image = data.read_image("photo.png")
        >>> vessels.are_bright(image), vessels.are_bright(255 - image)
        (False, True)
    """
    bright, dark = _line_energies(image, fov)
    return bright > dark


def is_grey(image: Tensor) -> bool:
    """JPEG leaves a trace of colour in a grey picture."""
    some = intensities(image.detach()[:, ::4, ::4])
    brightest = some.amax(0)
    return bool((brightest - some.amin(0)).sum() <= 0.03 * brightest.sum())


def with_dark_vessels(picture: Tensor, region: Tensor) -> Tensor:
    """The negative of an angiogram, and any other picture as it is."""
    # An angiogram is grey. In a hazy or dark photograph, other things pass for bright lines.
    if len(picture) not in (1, 3) or not is_grey(picture):
        return picture
    bright, dark = _line_energies(picture.detach(), region)
    if bright < _CLEARLY * dark + _FAINTEST:
        return picture
    warnings.warn("it is grey and its vessels are bright, so it is inverted", stacklevel=1)
    return negative(picture)


def may_be_retina(image: Tensor, fov: Tensor | None = None) -> bool:
    """Whether a ``(C, H, W)`` picture has a round field of view, and is grey or mostly red there.

    Args:
        image: ``(C, H, W)``, uint8, uint16 or float in ``[0, 1]``.
        fov: the field of view, bool ``(H, W)``. By default it is estimated.

    Returns:
        True or False.

    Examples:
        >>> vessels.may_be_retina(data.read_image("photo.png"))
        True
    """
    if fov is None or not is_round(fov):
        with warnings.catch_warnings(action="ignore"):
            fov = estimate_fov(image)
    if not is_round(fov):
        return False
    colour = intensities(image[:, ::4, ::4])[:, fov[::4, ::4]].mean(1)
    return bool(colour[0] >= 0.9 * colour.max())
