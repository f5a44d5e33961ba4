"""Sample inputs. They are tiny, so that Triton's interpreter gets through them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

SHAPE = (2, 2, 5, 6)
VOLUMES = (2, 1, 3, 4, 5)
BOX = torch.ones(3, 3, dtype=torch.bool, device="cpu")


def grey(shape: tuple[int, ...] = SHAPE) -> Tensor:
    return 5 + 240 * torch.rand(shape)


def with_value(tensor: Tensor, value: float) -> Tensor:
    """A copy in which every 17th element has this value."""
    copy = tensor.clone()
    copy.view(-1)[7::17] = value
    return copy


def black_pixels() -> Tensor:
    return with_value(grey(), 256)


def with_nan() -> Tensor:
    return with_value(grey(), math.nan)


def too_dark() -> Tensor:
    return with_value(grey(), 300)


def integers(shape: tuple[int, ...] = SHAPE) -> Tensor:
    """Few levels, so that windows hold ties."""
    return 20 * torch.randint(1, 6, shape)


def probe(shape: tuple[int, ...] = (2, 3)) -> Tensor:
    """Not flat, not symmetric, and with a hole."""
    heights = 40 * torch.rand(shape) - 10
    heights.view(-1)[0] = -math.inf
    return heights


def image(shape: tuple[int, ...] = SHAPE) -> Tensor:
    return 0.05 + 0.9 * torch.rand(shape)


def class_map(shape: tuple[int, ...] = (2, 1, 9, 11), classes: int = 3) -> Tensor:
    """Blobs of class numbers, ``(N, 1, *size)``, with some specks."""
    coarse = torch.rand(shape[0], classes, *(n // 2 for n in shape[2:]))
    scores = interpolate(coarse, shape[2:])
    return (scores + 0.3 * torch.rand_like(scores)).argmax(1, keepdim=True)


def mask(shape: tuple[int, ...] = (2, 1, 9, 11)) -> Tensor:
    return class_map(shape) > 0
