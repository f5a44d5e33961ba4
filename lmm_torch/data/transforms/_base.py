"""What the transforms share: random draws, ranges, and which inputs they change."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import PIL.Image
import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision import tv_tensors
from torchvision.transforms import v2

from ... import lip

_Choice = TypeVar("_Choice")


def between(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def chance(probability: float) -> bool:
    return torch.rand(()).item() < probability


def factor(low: float, high: float) -> float:
    return math.exp(between(math.log(low), math.log(high)))


def pick(choices: Sequence[_Choice]) -> _Choice:
    return choices[int(torch.randint(len(choices), ()))]


def smooth_noise(size: tuple[int, ...], grain: float) -> Tensor:
    """A field ``(1, H, W)`` whose hills are about ``grain`` pixels wide."""
    coarse = torch.randn(1, 1, *(math.ceil(n / grain) + 2 for n in size))
    return interpolate(coarse, size, mode="bicubic")[0]


Range = float | tuple[float, float]


def bounds_of(value: Range, name: str, low: float, high: float) -> tuple[float, float]:
    bounds = tuple(value) if isinstance(value, (tuple, list)) else (value, value)
    if len(bounds) != 2 or not low <= bounds[0] <= bounds[1] < high:
        raise ValueError(
            f"{name} must be a number or a rising pair in [{low}, {high}), got {value!r}"
        )
    return bounds[0], bounds[1]


def _is_bare_tensor(item: Any) -> bool:
    return isinstance(item, Tensor) and not isinstance(item, tv_tensors.TVTensor)


def as_dtype(image: Tensor, dtype: torch.dtype) -> Tensor:
    return lip.to_image(lip.from_image(image), dtype)


def blurred(image: Tensor, side: int, sigma: float) -> Tensor:
    """A picture that is too small for the kernel stays as it is."""
    if min(image.shape[-2:]) <= side // 2:
        return image
    return v2.functional.gaussian_blur(image, [side, side], [sigma])


def ramp(height: int, width: int, angle: float) -> Tensor:
    """From 0 on one side of a picture to 1 on the other, rising towards ``angle`` in radians."""
    y, x = (torch.arange(n, dtype=torch.float64, device="cpu") for n in (height, width))
    along = x * math.cos(angle) + y[:, None] * math.sin(angle)
    along = along - along.min()
    return along / along.max().clamp(min=1)


class ImageTransform(v2.Transform):
    """Changes images of any kind, and leaves masks and boxes alone."""

    _transformed_types = (tv_tensors.Image, tv_tensors.Video, PIL.Image.Image, _is_bare_tensor)

    def _change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        raise NotImplementedError

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            pixels = v2.functional.pil_to_tensor(inpt if inpt.mode == "L" else inpt.convert("RGB"))
            return v2.functional.to_pil_image(self._change(pixels, params))
        image = self._change(inpt.as_subclass(Tensor), params)
        return tv_tensors.wrap(image, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else image
