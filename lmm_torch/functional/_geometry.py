"""From the user's origin, padding, stride and rate to the window of a primitive."""

import numbers
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._checks import check_choice, per_axis
from .._kernels.window import Window

Ints = int | Sequence[int]
PADDING_MODES = ("ignore", "replicate", "reflect", "circular", "constant")


def check_padding_value(value: Any, mode: str, M: float) -> None:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"padding_value must be a number, got {value!r}")
    if not value <= M:
        raise ValueError(f"padding_value must be at most M={M:g}, got {value!r}")
    if value and mode != "constant":
        raise ValueError(f'padding_value={value} has no effect unless padding_mode is "constant"')


class Geometry:
    """Checked options, with one entry per axis of the probe."""

    def __init__(
        self, axes: int, origin: Any, padding: Any, padding_mode: str, stride: Any, rate: Any
    ) -> None:
        check_choice(padding_mode, "padding_mode", PADDING_MODES)
        if isinstance(padding, str) and padding not in ("same", "valid"):
            raise ValueError(
                f"padding must be 'same', 'valid', an integer or one per axis; got {padding!r}"
            )
        self.axes = axes
        self.mode = padding_mode
        self.origin = None if origin is None else per_axis(origin, "origin", axes, 0)
        self.stride = per_axis(stride, "stride", axes, 1)
        self.rate = per_axis(rate, "dilation_rate", axes, 1)
        self.padding = None
        if padding != "same":
            self.padding = per_axis(0 if padding == "valid" else padding, "padding", axes, 0)

    def margins(self, kernel: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """How far a probe of this shape reaches before and after its origin."""
        before = []
        after = []
        for axis in range(self.axes):
            size = kernel[axis - self.axes]
            origin = size // 2 if self.origin is None else self.origin[axis]
            if origin >= size:
                raise ValueError(
                    f"origin must be an index into the probe, from 0 to {size - 1} on axis {axis}; "
                    f"got {origin}"
                )
            before.append(origin * self.rate[axis])
            after.append((size - 1 - origin) * self.rate[axis])
        return tuple(before), tuple(after)

    def window(
        self, image: Sequence[int], probe: Sequence[int], reflected: bool, whole: bool
    ) -> Window:
        """From their shapes. ``whole`` keeps every pixel, whatever the padding and the stride."""
        before, after = self.margins(probe)
        if self.padding is not None and not whole:
            self._check_fit(image, self.padding, before, after)
            before = after = self.padding
        elif reflected:
            before, after = after, before
        ones = (1,) * (3 - self.axes)
        zeros = (0,) * (3 - self.axes)
        stride = (1, 1, 1) if whole else ones + self.stride
        return Window(stride, ones + self.rate, zeros + before, zeros + after)

    def _check_fit(
        self,
        image: Sequence[int],
        padding: Sequence[int],
        before: Sequence[int],
        after: Sequence[int],
    ) -> None:
        size = image[-self.axes :]
        extent = tuple([before[axis] + after[axis] + 1 for axis in range(self.axes)])
        for axis in range(self.axes):
            if size[axis] + 2 * padding[axis] < extent[axis]:
                raise ValueError(
                    f"the probe spans {extent}, more than an image of {tuple(size)} with "
                    f"padding={padding}; use padding='same' or a smaller probe"
                )

    def subsample(self, whole: Tensor, probe: Sequence[int]) -> Tensor:
        """Keep the pixels on which the padding and the stride would have put the origin."""
        if self.padding is None and max(self.stride) == 1:
            return whole
        before, after = self.margins(probe)
        if self.padding is not None:
            self._check_fit(whole.shape, self.padding, before, after)
        cuts = []
        for axis in range(self.axes):
            start = 0
            rest = 0
            if self.padding is not None:
                start = before[axis] - self.padding[axis]
                rest = after[axis] - self.padding[axis]
            if start < 0 or rest < 0:
                raise ValueError(
                    "this operator has values on the image only, so padding must be 'same' or at "
                    f"most {min(before[axis], after[axis])} on axis {axis}; got {self.padding}"
                )
            cuts.append(slice(start, -rest or None, self.stride[axis]))
        return whole[(..., *cuts)]
