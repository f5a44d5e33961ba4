"""Where the unrolled workers read and write, in either memory format.

A worker takes a *run* of a few vectors along x at a time, and its taps along x are unrolled.
Forward, its *own* pixels are outputs and the *other* side is the image; backward it is the reverse.
A transposed dilation stamps its probe, so that its outputs lie where a dilation's image does.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from .launch import job_type
from .unrolling import AHEAD, INTEGER, Code, Value, Variable, bytes_of, vector_of

_CACHE_LINE = 64

Job = job_type(
    integers="""
        image values index pivots totals centres inverses grad to_image heights scales alphas
        sums scratch
        starts entries bands buffers buffer_size nothing zeros unusual
        tasks units units_per_task parts lines width other_width other_pixels before
        channels depth area sums_per_channel sums_per_task pixel_step item_step grad_step
    """,
    triples="",
    reals="ceiling coldness one",
)


class Form(NamedTuple):
    """All that is fixed when a worker is compiled. The sizes are those along x."""

    kind: str
    is_backward: bool
    dtype: str
    sign: int = 1
    # On grey levels.
    is_scaled: bool = False
    # Forward the index, and backward the image's gradient.
    gives_both: bool = True
    stamps: bool = False
    # The image and its gradient are stored as bfloat16.
    is_half: bool = False
    # The schedule decides the rest.
    lanes: int = 0
    # The lanes are pixels of one channel, and not the channels of one pixel.
    is_planar: bool = False
    # The caller's maps are channels-first, and each unit transposes its own rows.
    is_buffered: bool = False
    # Vectors in a run.
    run: int = 0
    taps: int = 0
    stride: int = 0
    rate: int = 0
    # If it is reversed, the margin modulo the stride.
    phase: int = 0
    # Each output sees every input channel, whose pixels are then spread over the lanes.
    is_dense: bool = False

    def stored(self, name: str) -> Any:
        """A vector of this field's array, in the caller's memory."""
        is_half = self.is_half and name in ("image", "to_image")
        return vector_of("bfloat16" if is_half else self.dtype, self.lanes)

    @property
    def is_reversed(self) -> bool:
        """The probe lies over its own side, which a stride makes the larger."""
        return self.is_backward != self.stamps

    @property
    def pixels_per_vector(self) -> int:
        return self.lanes if self.is_planar else 1

    @property
    def has_masks(self) -> bool:
        """Only AVX-512 compares bytes for a mask of floats, or loads some of them."""
        return self.lanes * bytes_of(vector_of(self.dtype, 1)) == 64

    @property
    def index_type(self) -> str:
        return "int32" if self.is_dense or (self.is_planar and not self.has_masks) else "int8"

    def links(self, tap: int) -> list[tuple[int, int]]:
        """Each vector of a run that this tap joins to the other side, and its column there."""
        pixels = [n * self.pixels_per_vector for n in range(self.run)]
        if not self.is_reversed:
            return [(n, pixel * self.stride + tap * self.rate) for n, pixel in enumerate(pixels)]
        found = [divmod(pixel + self.phase - tap * self.rate, self.stride) for pixel in pixels]
        return [(n, column) for n, (column, rest) in enumerate(found) if not rest]


class Tap(NamedTuple):
    number: Value
    # The number in every lane. Adding to a vector is quicker than filling one.
    numbers: Value
    # Each own vector that it serves, and what was read for that on the other side.
    links: list[tuple[int, Any]]


class Run(abc.ABC):
    """An *item* is one of the batch, or if planar one channel of that. A *line* is a row of it."""

    channel: Value
    sums: Value
    # The one input channel of a dense layer that ``taps`` is to take, if not all.
    source: Value | None = None
    is_inside: list[Value]

    def __init__(self, code: Code, form: Form, item: Value, line: Value, x: Value) -> None:
        job = code.job
        self.code = code
        self.form = form
        self.item = item
        self.floats = vector_of(form.dtype, form.lanes)
        self.pixels = self.floats if form.is_buffered else form.stored("image")
        # On AMD's CPUs sums and maxima share their units, and multiply-adds have others. The
        # compiler would see through a constant.
        self.one = self.constant(job.one if form.has_masks else 1)
        self.size = bytes_of(self.floats)
        as_stored = form.is_backward and form.has_masks
        self.numbers = vector_of(
            form.index_type if as_stored else f"int{8 * self.size}", form.lanes
        )
        self.entries = [(job.starts + (line + n) * 8).load(INTEGER) for n in (0, 1)]
        self.row = (item * job.lines + line) * job.width
        self.first = (
            x // form.stride + job.before if form.is_reversed else x * form.stride - job.before
        )
        self.columns = sorted({column for tap in range(form.taps) for _, column in form.links(tap)})
        self.x = x

    def fetch(self, own: list[tuple[Value, int]], other: list[tuple[Value, int]]) -> None:
        """Ask for what later runs will want of these arrays, each with the bytes of its values.

        It goes in the order of memory, which is twice as quick as the order of their loads.
        """
        job, form = self.code.job, self.form
        depth = 1 if form.is_planar else job.channels
        done = self.x * depth if form.is_planar else self.x * depth + self.channel * form.run
        # The entry of the lowest row, which no run has read yet.
        last = (self.entries[0] if form.is_reversed else self.entries[1] - 1).where(
            self.entries[1] > self.entries[0], 0
        )
        row = self.item * job.item_step + (job.entries + last * 16).load(INTEGER) * job.pixel_step
        # The stride along y is most likely that along x.
        scale = 1 if form.is_reversed else min(form.stride, 2) ** 2
        passed = done // form.stride if form.is_reversed else done * scale
        for arrays, start, count in (
            (own, self.row * depth + done, form.run),
            (other, row + passed, form.run * scale),
        ):
            for array, size in arrays:
                for line in range(0, count * form.lanes * size, _CACHE_LINE):
                    (array + start * size + (AHEAD * size // 4 + line)).prefetch()

    @abc.abstractmethod
    def of_tap(self, table: Value, number: Any) -> Value:
        """From ``(taps, channels)``."""

    @abc.abstractmethod
    def own_pixels(self) -> list[Value]:
        """Those of the image, backward. Beyond the row they are NaN."""

    @abc.abstractmethod
    def store(self, array: Value, vectors: list[Value]) -> None:
        """On the own side."""

    @abc.abstractmethod
    def read(
        self, array: Value, row: Value, column: int, kind: Any, beyond: float | None = None
    ) -> Value:
        """On the other side. Beyond it they are NaN, 0 or -1, as asked; or else harmless."""

    def constant(self, value: Any) -> Value:
        return self.code.as_kind(value, self.floats)

    def variables(self, first: Any) -> list[Variable]:
        return [
            Variable(first if isinstance(first, Value) else self.constant(first))
            for _ in range(self.form.run)
        ]

    def taps(self, read: Any) -> Iterator[Tap]:
        """The loop over those that reach the other side. ``read`` takes a row and a column."""
        code, job, form = self.code, self.code.job, self.form
        takes_all = form.is_dense and self.source is None
        for source in code.range(0, job.depth) if takes_all else [self.source]:
            start = self.item * job.item_step
            if not form.is_planar:
                start += self.channel if source is None else source
            for entry in code.range(*self.entries):
                row, first = ((job.entries + entry * 16 + n).load(INTEGER) for n in (0, 8))
                first = first if source is None else first + source * job.area
                column_of = functools.cache(functools.partial(read, start + row * job.pixel_step))
                firsts = code.as_kind(first, self.numbers)
                for tap in range(form.taps):
                    yield Tap(
                        first + tap, firsts + tap, [(n, column_of(at)) for n, at in form.links(tap)]
                    )

    def terms(self, by_multiplying: bool = False) -> Iterator[tuple[Value, int, Value]]:
        """Forward: each tap's number, a pixel of the run, and their term, or NaN."""
        job = self.code.job
        kind = self.floats.element if self.form.is_dense else self.pixels

        def read(row: Value, column: int) -> Value:
            return self.constant(self.read(job.image, row, column, kind, math.nan))

        for tap in self.taps(read):
            height = self.of_tap(job.heights, tap.number)
            scale = self.of_tap(job.scales, tap.number) if self.form.is_scaled else None
            for n, pixel in tap.links:
                if by_multiplying and scale is None:
                    yield tap.numbers, n, pixel.times_plus(self.one * self.form.sign, height)
                else:
                    yield tap.numbers, n, self.term(pixel, height, scale)

    def term(self, pixel: Value, height: Value, scale: Value | None = None) -> Value:
        # Not fused, since ties must fall as on every other path.
        if scale is not None:
            return pixel * scale + height
        return height + pixel if self.form.sign > 0 else height - pixel

    def signed(self, value: Value) -> Value:
        """Times the sign, and never a negative zero."""
        return value + 0 if self.form.sign > 0 else self.constant(0) - value

    def grad(self, row: Value, column: int, beyond: float | None = None) -> Value:
        return self.read(self.code.job.grad, row, column, self.floats, beyond)

    def summing(self, number: Any) -> Iterator[Variable]:
        """The task's sum for a tap, which Python's loop may add to once."""
        place = self.sums + self.code.as_kind(number, INTEGER) * (self.form.lanes * self.size)
        total = Variable(place.load(self.floats))
        yield total
        place.store(total.value)


class Interleaved(Run):
    """Each pixel and each height is loaded once for the run."""

    def __init__(self, code: Code, form: Form, item: Value, line: Value, x: Value) -> None:
        super().__init__(code, form, item, line, x)
        job = code.job
        own = [x + n for n in range(form.run)]
        self.is_inside = [at < job.width for at in own]
        self.own = [(self.row + at.at_most(job.width - 1)) * job.channels for at in own]
        self.others = {}
        for column in self.columns:
            at = self.first + column
            exists = (at >= 0) & (at < job.other_width)
            self.others[column] = (at.where(exists, 0) * job.pixel_step, exists)

    def of_tap(self, table: Value, number: Any) -> Value:
        at = self.code.job.channels * number + self.channel
        return (table + at * self.size).load(self.floats)

    def own_pixels(self) -> list[Value]:
        return self.load(self.code.job.image, self.code.job.nothing)

    def load(self, array: Value, beyond: Value) -> list[Value]:
        places = [array + (at + self.channel) * self.size for at in self.own]
        pairs = zip(places, self.is_inside, strict=True)
        return [at.where(is_inside, beyond).load(self.floats) for at, is_inside in pairs]

    def store(self, array: Value, vectors: list[Value]) -> None:
        # Pixels beyond the row land on its last one, which is written after them.
        for at, vector in reversed(list(zip(self.own, vectors, strict=True))):
            (array + (at + self.channel) * bytes_of(vector.kind)).store(vector)

    def read(
        self, array: Value, row: Value, column: int, kind: Any, beyond: float | None = None
    ) -> Value:
        job = self.code.job
        offset, exists = self.others[column]
        at = array + offset * bytes_of(kind) + row * bytes_of(kind)
        if beyond is not None:
            at = at.where(exists, job.nothing if beyond else job.zeros)
        return at.load(kind)


class Planar(Run):
    """Its stride along x is 1."""

    def __init__(self, code: Code, form: Form, item: Value, line: Value, x: Value) -> None:
        super().__init__(code, form, item, line, x)
        lanes = code.counting(form.lanes)
        self.own = [x + n * form.lanes for n in range(form.run)]
        self.is_inside = [lanes + at < code.job.width for at in self.own]
        others = {column: lanes + (self.first + column) for column in self.columns}
        self.exists = {
            column: (at >= 0) & (at < code.job.other_width) for column, at in others.items()
        }

    def of_tap(self, table: Value, number: Any) -> Value:
        at = self.code.job.channels * number + self.channel
        return self.constant((table + at * self.size).load(self.floats.element))

    def own_pixels(self) -> list[Value]:
        places = [self.code.job.image + (self.row + at) * self.size for at in self.own]
        pairs = zip(places, self.is_inside, strict=True)
        return [at.load(self.floats, is_inside, math.nan) for at, is_inside in pairs]

    def store(self, array: Value, vectors: list[Value]) -> None:
        for at, vector, is_inside in zip(self.own, vectors, self.is_inside, strict=True):
            (array + (self.row + at) * bytes_of(vector.kind)).store(vector, is_inside)

    def read(
        self, array: Value, row: Value, column: int, kind: Any, beyond: float | None = None
    ) -> Value:
        at = array + (row + self.first + column) * bytes_of(kind)
        return at.load(kind, self.exists[column], 1 if beyond is None else beyond)
