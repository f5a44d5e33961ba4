"""The image conventions that models, segmenters and transforms share."""

import torch
from torch import Tensor

from .. import lip
from .._checks.arguments import check_tensor


def check_picture(image: Tensor, batched: bool = True) -> None:
    check_tensor(image, "image")
    if image.dim() not in ((3, 4) if batched else (3,)) or image.shape[-3] not in (1, 3):
        layout = "(N, C, H, W) or (C, H, W)" if batched else "(C, H, W)"
        raise ValueError(f"image must be {layout} with 1 or 3 channels, got {tuple(image.shape)}")


def check_batch(image: Tensor, channels: int) -> None:
    check_tensor(image, "image")
    if image.dim() != 4 or image.shape[1] != channels:
        raise ValueError(f"image must be (N, {channels}, H, W), got {tuple(image.shape)}")


def plain(tensor: Tensor) -> Tensor:
    """Shed a torchvision wrapper, which slows every operation."""
    return tensor.as_subclass(Tensor)


def intensities(image: Tensor) -> Tensor:
    """An image of any accepted dtype as floats in ``[0, 1]``."""
    f = lip.from_image(plain(image))
    return lip.to_image(f, f.dtype)


def grey_of(image: Tensor) -> Tensor:
    """``(..., 1 or 3, H, W)`` to ``(..., 1, H, W)``; any other number of channels is averaged."""
    if image.shape[-3] == 3:
        return lip.luminance(image, keepdim=True)
    return image.mean(-3, keepdim=True)


def with_channels(image: Tensor, channels: int) -> Tensor:
    """Turn a float picture from colour to grey or back, if a net asks for it."""
    if image.shape[-3] == channels:
        return image
    if channels not in (1, 3):
        raise ValueError(f"the net takes {channels} channels, but the image has {image.shape[-3]}")
    return torch.cat([grey_of(image)] * channels, -3)


def grey_levels(image: Tensor) -> Tensor:
    """A picture's luminance on the LIP scale, ``(..., H, W)``."""
    return grey_of(lip.from_image(plain(image))).squeeze(-3)
