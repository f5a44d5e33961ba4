"""The paper's radial darkening."""

import torch
from torch import Tensor

from .. import lip
from .._checks import check_strength
from .._images import stack_like, with_regions
from ..data.transforms._lip import PAPER_STRENGTH, radial_profile
from ._field_of_view import estimate_fov, fit_circle


def darken(image: Tensor, fov: Tensor | None = None, strength: float = PAPER_STRENGTH) -> Tensor:
    """Darken a photograph from the centre of its field of view outwards, as the paper does.

    Each channel becomes ``255 - floor((255 - I) (+) c)``, where ``c = strength (1 - exp(-4 r /
    R))``. A uint16 image is floored to its own levels, and a float one is not floored.

    Source: section 4.2 of Noyel, arXiv:2309.02007.

    Args:
        image: ``(C, H, W)`` or ``(N, C, H, W)``.
        fov: the field of view, bool ``(H, W)`` or ``(N, H, W)``. By default it is estimated.
        strength: what ``c`` tends to, far from the centre.

    Returns:
        An image of the same shape and dtype.

    Raises:
        ValueError: if ``strength`` is not from 0 to below 256, or the field of view is empty.

    Examples:
        >>> image = data.read_image("photo.png")
        >>> bool((vessels.darken(image) <= image).all())
        True
    """
    check_strength(strength)
    results = []
    for picture, region in with_regions(image, fov, estimate_fov):
        c = radial_profile((picture.shape[1], picture.shape[2]), fit_circle(region), strength)
        # In float64, which not every device has.
        channels = [_darken_channel(channel, c) for channel in picture.cpu()]
        results.append(torch.stack(channels).to(picture.device))
    return stack_like(image, results)


def _darken_channel(channel: Tensor, c: Tensor) -> Tensor:
    if channel.is_floating_point():
        return lip.to_image(lip.add(lip.from_image(channel), c), channel.dtype)
    # Going through whole levels undoes the float32 rounding of a 16-bit image.
    steps = 257 if channel.dtype == torch.uint16 else 1
    f = (lip.from_image(channel).double() * steps).round() / steps
    return lip.to_image((lip.add(f, c) * steps + 1e-9).floor() / steps, channel.dtype)
