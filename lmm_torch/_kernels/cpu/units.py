"""The frame of an unrolled worker: it takes units of rows, and gives each run of them to a step."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from . import soft_steps
from .runs import Form, Interleaved, Planar, Run
from .steps import add_up, collect, select, share_out
from .transposing import Block
from .unrolling import INTEGER, Code, Value, Variable, bytes_of, totals_of, vector_of

HARD, SOFT, MEAN = "hard", "soft", "mean"
FACTORED_SOFT, FACTORED_MEAN = "factored_soft", "factored_mean"
# A sum over input channels, and its gradients. Both go from output to output.
SUM, SHARES = "sum", "shares"
# What the forward pass leaves in floats for the backward pass.
STATES = {
    SOFT: ("pivots", "totals"),
    MEAN: ("pivots", "totals", "centres"),
    FACTORED_SOFT: ("inverses",),
    FACTORED_MEAN: ("inverses", "centres"),
}
# Each thread has so many, for the maps that it transposes.
BUFFERS = 3
_STEPS: dict[str, Any] = {
    HARD: (select, collect),
    SOFT: (soft_steps.soften, soft_steps.spread),
    MEAN: (soft_steps.average, soft_steps.apportion),
    FACTORED_SOFT: (soft_steps.soften_factored, soft_steps.spread_factored),
    FACTORED_MEAN: (soft_steps.average_factored, soft_steps.apportion_factored),
    SUM: (add_up,),
    SHARES: (share_out,),
}


def _maps(form: Form) -> tuple[list[str], list[str], str]:
    """The caller's maps that it reads and writes on its own side, and the one on the other."""
    if not form.is_backward:
        return [], ["values"], "image"
    needs_image = form.is_scaled or form.kind != HARD
    return ["image"] * needs_image, ["to_image"] * form.gives_both, "grad"


def _fetch(run: Run) -> None:
    job, form = run.code.job, run.form
    states = [(getattr(job, name), run.size) for name in STATES.get(form.kind, ())]
    if form.kind == HARD and (form.gives_both or form.is_backward):
        states = [(job.index, bytes_of(vector_of(form.index_type, 1)))]
    own, other = ([], states) if form.is_backward else (states, [])
    if not form.is_buffered:
        read, written, beyond = _maps(form)
        own += [(getattr(job, name), bytes_of(form.stored(name))) for name in read + written]
        other += [(getattr(job, beyond), bytes_of(form.stored(beyond)))]
    run.fetch(own, other)


def _step(run: Run) -> None:
    if not run.form.is_dense:
        _fetch(run)
    _STEPS[run.form.kind][run.form.is_backward](run)


def _inspect(code: Code, form: Form, start: Value, stop: Value, end: Value) -> None:
    """Give up at a pixel that is not finite, or reaches the ceiling. None from ``end`` is read."""
    job = code.job
    floats = vector_of(form.dtype, form.lanes)
    stored = floats if form.is_buffered else form.stored("image")
    flags, highest = (Variable(code.as_kind(first, floats)) for first in (0, -math.inf))
    for at in code.range(start, stop, 2 * form.lanes):
        places = [(at + n).at_most(end - form.lanes) for n in (0, form.lanes)]
        loaded = [(job.image + each * bytes_of(stored)).load(stored) for each in places]
        first, second = (code.as_kind(each, floats) for each in loaded)
        flags.value += first.times_plus(0, second * 0)
        if form.kind in (FACTORED_SOFT, FACTORED_MEAN):
            first, second = (each.at_least(each * -1) for each in (first, second))
        if form.is_scaled or form.kind in (FACTORED_SOFT, FACTORED_MEAN):
            highest.value = first.at_least(second).at_least(highest.value)
    is_usual = highest.value + flags.value < job.ceiling
    code.give_up(code.as_kind(0, floats).where(is_usual, 1).equals(1).any())


def _clear(code: Code, sums: Value, count: Value, floats: Any) -> None:
    for at in code.range(0, count):
        (sums + at * (floats.count * bytes_of(floats))).store(code.as_kind(0, floats))


class _Unit(NamedTuple):
    """One part of the lines of an item."""

    item: Value
    part: Value
    first: Value
    stop: Value

    def runs(self, form: Form) -> Iterator[Run]:
        code = self.item.code
        for line in code.range(self.first, self.stop):
            for x in code.range(0, code.job.width, form.run * form.pixels_per_vector):
                yield (Planar if form.is_planar else Interleaved)(code, form, self.item, line, x)


def _in_planes(code: Code, form: Form, unit: _Unit, sums: Value) -> None:
    """``job.sums`` is ``(batch, parts, channels, taps + 1)``."""
    job = code.job
    floats = vector_of(form.dtype, form.lanes)
    size = bytes_of(floats)
    channel = unit.item % job.channels
    if form.is_backward:
        _clear(code, sums, job.sums_per_channel, floats)
    for run in unit.runs(form):
        run.channel, run.sums = channel, sums
        _step(run)
    place = (unit.item - channel) * job.parts + unit.part * job.channels + channel
    for tap in code.range(0, job.sums_per_channel) if form.is_backward else ():
        (total,) = totals_of([(sums + tap * (form.lanes * size)).load(floats)])
        (job.sums + (place * job.sums_per_channel + tap) * size).store(total)


def _across_channels(code: Code, form: Form, unit: _Unit, sums: Value) -> None:
    """``sums`` is ``(vectors, taps + 1, lanes)``."""
    job = code.job
    for run in unit.runs(form):
        for channel in code.range(0, job.channels, form.lanes):
            # The last vector may overlap the one before it, but has sums of its own.
            run.channel = channel.at_most(job.channels - form.lanes)
            run.sums = sums + channel * job.sums_per_channel * run.size
            _step(run)


def _through_buffers(code: Code, form: Form, unit: _Unit, sums: Value) -> None:
    """``job.bands`` has the pixels on the other side that each part reaches."""
    job = code.job
    floats = vector_of(form.dtype, form.lanes)
    read, written, other = _maps(form)
    band = [(job.bands + unit.part * 16 + n).load(INTEGER) for n in (0, 8)]
    spans = {other: (*band, job.other_pixels)}
    for name in read + written:
        spans[name] = (unit.first * job.width, unit.stop * job.width, job.lines * job.width)
    blocks = {}
    for slot, (name, (first, stop, plane)) in enumerate(spans.items()):
        place = job.buffers + job.buffer_size * slot
        start = unit.item * job.channels * plane
        source = getattr(job, name) + (start + first) * bytes_of(form.stored(name))
        blocks[name] = Block(source, place, plane, stop - first, job.channels)
        # The steps then see a part of channels-last maps.
        setattr(job, name, place - (start + first * job.channels) * bytes_of(floats))
    for name in (other, *read):
        blocks[name].transpose(form.stored(name), floats, True)
    _across_channels(code, form, unit, sums)
    for name in written:
        blocks[name].transpose(form.stored(name), floats, False)
    if not form.is_backward:
        start, stop = (unit.item * job.item_step + at * job.channels for at in band)
        _inspect(code, form, start, stop, stop)


def _work_on(code: Code, form: Form, number: Value, sums: Value) -> None:
    job = code.job
    item, part = number // job.parts, number % job.parts
    unit = _Unit(item, part, part * job.lines // job.parts, (part + 1) * job.lines // job.parts)
    if form.is_backward:
        # The gradient of a sum is one item for all.
        job.grad += item * (job.grad_step - job.item_step) * bytes_of(vector_of(form.dtype, 1))
    if form.is_buffered:
        _through_buffers(code, form, unit, sums)
        return
    (_in_planes if form.is_planar else _across_channels)(code, form, unit, sums)
    if not form.is_backward and form.kind != SHARES:
        # Its share of the image is about what it has just read.
        count = job.units // job.parts * job.item_step
        share = (count + job.units - 1) // job.units
        _inspect(code, form, number * share, (number + 1) * share, count)


def unrolled(code: Code, form: Any) -> None:
    job = code.job
    floats = vector_of(form.dtype, form.lanes)
    if form.is_buffered:
        job.buffers += code.thread * job.buffer_size * BUFFERS
    for task in code.tasks():
        sums = job.scratch + task * job.sums_per_task * (form.lanes * bytes_of(floats))
        if (form.is_backward and not form.is_planar) or form.kind == SHARES:
            _clear(code, sums, job.sums_per_task, floats)
        first = task * job.units_per_task
        for number in code.range(first, (first + job.units_per_task).at_most(job.units)):
            _work_on(code, form, number, sums)
