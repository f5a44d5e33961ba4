"""The geometry that every primitive shares.

Kernels see images as ``(N, C, D, H, W)`` and banks as ``(out, C // groups, kd, kh, kw)``;
signals and pictures get leading axes of length 1. They slide a bank as a convolution does, without
reflecting it, and ignore points outside the image.
"""

from collections.abc import Sequence
from typing import NamedTuple


class Window(NamedTuple):
    """How a bank slides, as one entry per spatial axis."""

    stride: tuple[int, ...]
    rate: tuple[int, ...]
    before: tuple[int, ...]
    after: tuple[int, ...]

    @staticmethod
    def centred(kernel: Sequence[int], is_reflected: bool = False, rate: int = 1) -> "Window":
        """For a probe of 1 to 3 axes about its centre, with an output for each pixel."""
        sides = three_axes(kernel)
        before = tuple([side // 2 * rate for side in sides])
        after = tuple([(side - 1) // 2 * rate for side in sides])
        margins = (after, before) if is_reflected else (before, after)
        return Window((1, 1, 1), (rate,) * 3, *margins)

    def pack(self) -> list[int]:
        """Flatten to the list of ints that an operator schema can carry."""
        return [*self.stride, *self.rate, *self.before, *self.after]

    def reach(self, kernel: Sequence[int]) -> list[int]:
        """The distance from the first tap to the last."""
        return [(kernel[axis] - 1) * self.rate[axis] for axis in range(3)]

    def output_size(self, size: Sequence[int], kernel: Sequence[int]) -> list[int]:
        reach = self.reach(kernel)
        return [
            (size[axis] + self.before[axis] + self.after[axis] - reach[axis] - 1)
            // self.stride[axis]
            + 1
            for axis in range(3)
        ]

    def torch_padding(self) -> list[int]:
        """The margins in the order of ``torch.nn.functional.pad``."""
        return [side[axis] for axis in (2, 1, 0) for side in (self.before, self.after)]

    def under_tap(self, axis: int, tap: int, outputs: int) -> slice:
        """The positions along one axis of a padded image that a tap visits."""
        start = tap * self.rate[axis]
        return slice(start, start + (outputs - 1) * self.stride[axis] + 1, self.stride[axis])


def three_axes(size: Sequence[int]) -> tuple[int, ...]:
    return (*(1,) * (3 - len(size)), *size)


def unpack(packed: Sequence[int]) -> Window:
    return Window(tuple(packed[0:3]), tuple(packed[3:6]), tuple(packed[6:9]), tuple(packed[9:12]))


def ceil_div(numerator: int, denominator: int) -> int:
    return (numerator + denominator - 1) // denominator
