"""Tell an angiogram, whose vessels are bright, from a photograph."""

import math

import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._operands.images import check_picture, intensities, with_regions
from ._framing import FundusFraming
from ._outline import estimate_fov

_DIAMETER = 256


def are_bright(image: Tensor, fov: Tensor | None = None) -> bool:
    """Whether the thin lines in a ``(C, H, W)`` picture are mostly brighter than their ground.

    The segmenters look for dark ones, so give them the negative of such a picture.
    ``fov`` is bool ``(H, W)``, and is estimated if None.

    Examples:
        >>> image = data.read_image("photo.png")
        >>> vessels.are_bright(image), vessels.are_bright(255 - image)
        (False, True)
    """
    check_picture(image, batched=False)
    ((picture, region),) = with_regions(image, fov, estimate_fov)
    frame = FundusFraming(_DIAMETER).frame(region)
    green = intensities(frame.prepare(picture[len(picture) // 2, None], region))[0].float()
    ground = F.rank_min(
        green, probes.box(5), 13, M=math.inf, dilation_rate=2, padding_mode="reflect"
    )
    inside = F.erosion(frame.enter(region[None].float())[0] > 0.99, probes.box(25))
    if not inside.any():
        return False
    # Spots of either kind are common, so only what holds a short line counts.
    details = torch.stack([green - ground, ground - green])
    lines = [F.erosion(details, probes.line(9, angle), M=math.inf) for angle in range(0, 180, 20)]
    bright, dark = torch.stack(lines).amax(0)[:, inside].clamp(min=0).square().sum(1)
    return bool(bright > dark)
