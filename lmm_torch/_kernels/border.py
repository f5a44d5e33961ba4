"""What lies beyond an image. The primitives ignore it, so other modes make it real first."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .dispatch import modes
from .dispatch.backends import Composite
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
            return pad(image, window.torch_padding(), value=self.value), inner
        return folded_out(image, window, self.mode), inner


IGNORED = Border()


def fold(at: Tensor, size: int, mode: str) -> Tensor:
    """Where the pixels at these positions come from."""
    if mode == "replicate" or size == 1:
        return at.clamp(0, size - 1)
    # A tensor modulus, because ONNX cannot export a symbolic one.
    period = torch.full_like(at, size if mode == "circular" else 2 * size - 2)
    at = at % period
    return at if mode == "circular" else torch.minimum(at, period - at)


def _by_torch(image: Tensor, window: Window, mode: str) -> Tensor:
    margins = window.torch_padding()
    if image.shape[2] > 1 or any(margins[4:]):
        return pad(image, margins, mode)
    # Torch pads pictures quicker than volumes of one slice.
    return pad(image.squeeze(2), margins[:4], mode).unsqueeze(2)


@Composite
def folded_out(image: Tensor, window: Window, mode: str) -> Tensor:
    """With the window's margins filled from its own pixels, in five axes."""
    if modes.is_eager(image) and not image.requires_grad and image.numel():
        margins = zip(window.before, window.after, image.shape[2:], strict=True)
        if all(max(before, after) < size for before, after, size in margins):
            return _by_torch(image, window, mode)
    # Unlike torch's padding, indexing allows any margin, and on a GPU a gradient that repeats.
    for axis, before, after in zip((2, 3, 4), window.before, window.after, strict=True):
        if before or after:
            size = image.shape[axis]
            steps = torch.arange(-before, after, device=image.device)
            outside = torch.where(steps < 0, steps, steps + size)
            strips = image.index_select(axis, fold(outside, size, mode))
            first, last = strips.split([before, after], axis)
            image = torch.cat([first, image, last], axis)
    return image
