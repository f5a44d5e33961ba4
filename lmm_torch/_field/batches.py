"""Walk a batch of pictures with their fields of view."""

import torch
from torch import Tensor

from .._checks.arguments import check_tensor
from .._operands.images import check_picture, plain
from .outline import estimate_fov


def with_fovs(image: Tensor, fov: Tensor | None) -> list[tuple[Tensor, Tensor]]:
    """Each ``(C, H, W)`` picture of a batch with its field of view, given or estimated."""
    check_picture(image)
    size = image.shape[-2:]
    pictures = plain(image).reshape(-1, *image.shape[-3:])
    if not len(pictures):
        raise ValueError("image must hold at least one picture")
    if fov is None:
        fov = estimate_fov(pictures)
    check_tensor(fov, "fov")
    if fov.shape[-2:] != size or fov.numel() // size.numel() not in (1, len(pictures)):
        raise ValueError(
            f"fov must be (H, W) or (N, H, W) for an image of {tuple(image.shape)}, "
            f"got {tuple(fov.shape)}"
        )
    fovs = plain(fov).to(image.device, torch.bool).reshape(-1, *size).expand(len(pictures), *size)
    return list(zip(pictures, fovs, strict=True))


def stack_like(image: Tensor, results: list[Tensor]) -> Tensor:
    """Give per-picture results a batch axis if the image had one."""
    return torch.stack(results) if image.dim() == 4 else results[0]
