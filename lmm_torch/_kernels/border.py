"""What lies beyond an image. The primitives ignore it, so other modes make it real first."""

from typing import NamedTuple

import torch
from torch import Tensor

from .dispatch import modes
from .window import Window

_NO_MARGIN = (0, 0, 0)


class Border(NamedTuple):
    mode: str = "ignore"
    value: float = 0.0

    def extend(self, image: Tensor, window: Window) -> tuple[Tensor, Window]:
        if self.mode == "ignore":
            return image, window
        inner = Window(window.stride, window.rate, _NO_MARGIN, _NO_MARGIN)
        if self.mode == "constant":
            return torch.nn.functional.pad(image, window.torch_padding(), value=self.value), inner
        if modes.is_eager(image) and (image.is_cpu or not image.requires_grad) and image.numel():
            margins = zip(window.before, window.after, image.shape[2:], strict=True)
            if all(max(before, after) < size for before, after, size in margins):
                return self._padded(image, window), inner
        # Unlike torch's padding, indexing allows any margin, and on a GPU a gradient that repeats.
        for axis, before, after in zip((2, 3, 4), window.before, window.after, strict=True):
            if before or after:
                size = image.shape[axis]
                steps = torch.arange(-before, after, device=image.device)
                outside = torch.where(steps < 0, steps, steps + size)
                strips = image.index_select(axis, self._fold(outside, size))
                first, last = strips.split([before, after], axis)
                image = torch.cat([first, image, last], axis)
        return image, inner

    def _padded(self, image: Tensor, window: Window) -> Tensor:
        margins = window.torch_padding()
        if image.shape[2] > 1 or any(margins[4:]):
            return torch.nn.functional.pad(image, margins, self.mode)
        # Torch pads pictures quicker than volumes of one slice.
        return torch.nn.functional.pad(image.squeeze(2), margins[:4], self.mode).unsqueeze(2)

    def _fold(self, at: Tensor, size: int) -> Tensor:
        if self.mode == "replicate" or size == 1:
            return at.clamp(0, size - 1)
        # A tensor modulus, because ONNX cannot export a symbolic one.
        period = torch.full_like(at, size if self.mode == "circular" else 2 * size - 2)
        at = at % period
        return at if self.mode == "circular" else torch.minimum(at, period - at)


IGNORED = Border()
