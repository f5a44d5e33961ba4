"""The two memory formats, and moves between them that are several times as fast as torch's."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..dispatch.recorded import is_recorded
from ..memory import empty, with_huge_pages
from ..window import ceil_div
from .launch import REGISTER_BYTES, job_type, run
from .unrolling import Code, Value, bytes_of, vector_of, worker_from

_VALUES_PER_TASK = 1 << 15
_SMALLEST_TILE = 4
_Job = job_type("source target tasks parts channels pixels", "")


class Block(NamedTuple):
    """Some pixels of one item in both formats, by the addresses of their first values."""

    planar: Value
    woven: Value
    # Of a whole channel.
    plane: Value
    pixels: Value
    channels: Value

    def transpose(self, planar_kind: Any, woven_kind: Any, to_last: bool) -> None:
        """In square tiles, of which the last along each axis overlaps the one before it."""
        code, side = self.planar.code, woven_kind.count
        for channel in code.range(0, self.channels, side):
            channel = channel.at_most(self.channels - side)
            for pixel in code.range(0, self.pixels, side):
                pixel = pixel.at_most(self.pixels - side)
                pitch = self.plane * bytes_of(planar_kind)
                start = self.planar + channel * pitch + pixel * bytes_of(planar_kind)
                planar = [start + pitch * n for n in range(side)]
                step = self.channels * bytes_of(woven_kind)
                start = self.woven + pixel * step + channel * bytes_of(woven_kind)
                woven = [start + step * n for n in range(side)]
                for at in planar:
                    (at + pitch * side).prefetch()
                sources, targets = (planar, woven) if to_last else (woven, planar)
                given, wanted = (planar_kind, woven_kind) if to_last else (woven_kind, planar_kind)
                rows = _transposed([at.load(given) for at in sources])
                for at, row in zip(targets, rows, strict=True):
                    at.store(code.as_kind(row, wanted))


def _transposed(rows: list[Value]) -> list[Value]:
    """Each round swaps the blocks off the diagonal, of half the size of the last."""
    side = len(rows)
    for block in (side >> n for n in range(1, side.bit_length())):
        low = [n + (side - block) * bool(n & block) for n in range(side)]
        high = [n + (side if n & block else block) for n in range(side)]
        pairs = [(rows[n & ~block], rows[n | block]) for n in range(side)]
        rows = [a.shuffled(b, high if n & block else low) for n, (a, b) in enumerate(pairs)]
    return rows


def _transpose(code: Code, form: tuple[Any, ...]) -> None:
    dtype, side, to_last = form
    job = code.job
    kind = vector_of(dtype, side)
    planar, woven = (job.source, job.target) if to_last else (job.target, job.source)
    for task in code.tasks():
        start = task // job.parts * job.channels * job.pixels
        first, stop = ((task % job.parts + n) * job.pixels // job.parts for n in (0, 1))
        block = Block(
            planar + (start + first) * bytes_of(kind),
            woven + (start + first * job.channels) * bytes_of(kind),
            job.pixels,
            stop - first,
            job.channels,
        )
        block.transpose(kind, kind, to_last)


@functools.lru_cache(maxsize=256)
def strides_when_last(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """Those of channels-last maps of so many axes, with or without a batch axis."""
    axes = max(axes, len(shape) - 2)
    channels, *size = shape[-axes - 1 :]
    spatial = [channels * math.prod(size[axis + 1 :]) for axis in range(axes)]
    return (channels * math.prod(size), 1, *spatial)[-len(shape) :]


def empty_last(like: Tensor, shape: tuple[int, ...], axes: int = 3, dtype: Any = None) -> Tensor:
    strides = strides_when_last(shape, axes)
    return with_huge_pages(like.new_empty_strided(shape, strides, dtype=dtype))


def is_last(maps: Tensor, axes: int = 3) -> bool:
    expected = strides_when_last(maps.shape, axes)
    if maps.stride() == expected:
        return True
    return all(
        n == 1 or a == b for n, a, b in zip(maps.shape, maps.stride(), expected, strict=True)
    )


def _copy(source: Tensor, target: Tensor, axes: int, to_last: bool) -> Tensor:
    axes = max(axes, source.dim() - 2)
    channels, pixels = source.shape[-axes - 1], source.shape[-axes:].numel()
    side = min(1 << min(channels, pixels).bit_length() >> 1, REGISTER_BYTES // source.itemsize)
    is_other = source.is_contiguous() if to_last else is_last(source, axes)
    if side < _SMALLEST_TILE or not is_other or source.is_neg() or not source.numel():
        return target.copy_(source.detach())
    parts = min(ceil_div(pixels * channels, _VALUES_PER_TASK), pixels // side)
    tasks = source.numel() // (channels * pixels) * parts
    job = _Job(0, source.data_ptr(), target.data_ptr(), tasks, parts, channels, pixels)
    worker = worker_from(_transpose, _Job, (f"int{8 * source.itemsize}", side, to_last))
    run(worker, job, min(torch.get_num_threads(), 1 + source.numel() // _VALUES_PER_TASK))
    return target


def channels_last(maps: Tensor, axes: int = 3) -> Tensor:
    if is_last(maps, axes) and not maps.is_neg():
        return maps
    return _copy(maps, empty_last(maps, maps.shape, axes), axes, True)


def channels_first(maps: Tensor, axes: int = 3) -> Tensor:
    if maps.is_contiguous() and not maps.is_neg():
        return maps
    return _copy(maps, with_huge_pages(maps.new_empty(maps.shape)), axes, False)


class Layout(NamedTuple):
    """How a worker wants its maps, and how the caller has them."""

    is_planar: bool
    # The caller's maps are channels-last.
    is_last: bool
    # Those that are not are transposed by the worker, and not before and after it.
    is_buffered: bool = False

    @property
    def takes_first(self) -> bool:
        return self.is_planar or self.is_buffered

    @property
    def of_states(self) -> "Layout":
        """What one pass leaves for the other stays as the lanes have it."""
        return Layout(False, True) if self.is_buffered else self

    def taken(self, maps: Tensor, axes: int = 3) -> Tensor:
        return channels_first(maps, axes) if self.takes_first else channels_last(maps, axes)

    def empty(
        self, like: Tensor, shape: tuple[int, ...], axes: int = 3, dtype: Any = None
    ) -> Tensor:
        return (
            empty(like, shape, dtype) if self.takes_first else empty_last(like, shape, axes, dtype)
        )

    def given_back(self, maps: Tensor, axes: int = 3) -> Tensor:
        return maps if self.takes_first or self.is_last else channels_first(maps, axes)


class _ChannelsLast(torch.autograd.Function):
    """The kernel that left its maps channels-first will want their gradient so."""

    @staticmethod
    def forward(ctx: Any, batch: Tensor) -> Tensor:
        return channels_last(batch, 0)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return grad if is_recorded(grad) or not is_last(grad, 0) else channels_first(grad, 0)


@memory.with_channels_last.kernel("cpu")
def with_channels_last(batch: Tensor) -> Tensor:
    if is_last(batch, 0) or not (batch.is_contiguous() and batch.is_floating_point()):
        return memory.with_channels_last.reference(batch)
    return _ChannelsLast.apply(batch)
