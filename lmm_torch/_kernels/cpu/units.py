"""The frame of an unrolled worker: it takes units of rows, and gives each run of them to a step."""

import math
from collections.abc import Iterator
from typing import Any

from .runs import Form, Interleaved, Planar, Run
from .soft_steps import apportion, average, soften, spread
from .steps import add_up, collect, select, share_out
from .unrolling import Code, Value, Variable, bytes_of, vector_of

HARD, SOFT, MEAN = "hard", "soft", "mean"
# A sum over input channels, and its gradients. Both go from output to output.
SUM, SHARES = "sum", "shares"
# What the forward pass leaves in floats for the backward pass.
STATES = {SOFT: ("pivots", "totals"), MEAN: ("pivots", "totals", "centres")}
_STEPS: dict[str, Any] = {
    HARD: (select, collect),
    SOFT: (soften, spread),
    MEAN: (average, apportion),
    SUM: (add_up,),
    SHARES: (share_out,),
}


def _step(run: Run) -> None:
    job, form = run.code.job, run.form
    states = [(getattr(job, name), run.size) for name in STATES.get(form.kind, ())]
    if form.kind == HARD and (form.gives_both or form.is_backward):
        states = [(job.index, bytes_of(vector_of(form.index_type, 1)))]
    image = [(job.image, run.size)]
    if form.is_backward:
        own = (
            image * (form.is_scaled or form.kind != HARD)
            + [(job.to_image, run.size)] * form.gives_both
        )
        run.fetch(own, [(job.grad, run.size), *states])
    elif not form.is_dense:
        run.fetch([(job.values, run.size), *states], image)
    _STEPS[form.kind][form.is_backward](run)


def _inspect(code: Code, form: Form, unit: Value) -> None:
    """Flag a pixel that is black or not finite, in the share of the image that was just read."""
    job = code.job
    floats = vector_of(form.dtype, form.lanes)
    count = job.units // job.parts * job.item_step
    share = (count + job.units - 1) // job.units
    flags, highest = (Variable(code.as_kind(first, floats)) for first in (0, -math.inf))
    for at in code.range(unit * share, (unit + 1) * share, 2 * form.lanes):
        places = [(at + n).at_most(count - form.lanes) for n in (0, form.lanes)]
        first, second = ((job.image + each * bytes_of(floats)).load(floats) for each in places)
        flags.value += first.times_plus(0, second * 0)
        if form.is_scaled:
            highest.value = first.at_least(second).at_least(highest.value)
    is_usual = highest.value + flags.value < job.ceiling
    code.flag("unusual", code.as_kind(0, floats).where(is_usual, 1).equals(1).any())


def _clear(code: Code, sums: Value, count: Value, floats: Any) -> None:
    for at in code.range(0, count):
        (sums + at * (floats.count * bytes_of(floats))).store(code.as_kind(0, floats))


def _runs(code: Code, form: Form, unit: Value) -> Iterator[Run]:
    """A unit is one part of the lines of an item."""
    job = code.job
    item = unit // job.parts
    first = unit % job.parts * job.lines_per_part
    for line in code.range(first, (first + job.lines_per_part).at_most(job.lines)):
        for x in code.range(0, job.width, form.run * form.pixels_per_vector):
            yield (Planar if form.is_planar else Interleaved)(code, form, item, line, x)


def _in_planes(code: Code, form: Form, unit: Value, sums: Value) -> None:
    """``job.sums`` is ``(batch, parts, channels, taps + 1)``."""
    job = code.job
    floats = vector_of(form.dtype, form.lanes)
    size = bytes_of(floats)
    item = unit // job.parts
    channel = item % job.channels
    if form.is_backward:
        _clear(code, sums, job.sums_per_channel, floats)
    for run in _runs(code, form, unit):
        run.channel, run.sums = channel, sums
        _step(run)
    place = (item - channel) * job.parts + unit % job.parts * job.channels + channel
    for tap in code.range(0, job.sums_per_channel) if form.is_backward else ():
        total = (sums + tap * (form.lanes * size)).load(floats).total()
        (job.sums + (place * job.sums_per_channel + tap) * size).store(total)


def _across_channels(code: Code, form: Form, unit: Value, sums: Value) -> None:
    """``sums`` is ``(vectors, taps + 1, lanes)``."""
    job = code.job
    for run in _runs(code, form, unit):
        for channel in code.range(0, job.channels, form.lanes):
            # The last vector may overlap the one before it, but has sums of its own.
            run.channel = channel.at_most(job.channels - form.lanes)
            run.sums = sums + channel * job.sums_per_channel * run.size
            _step(run)


def unrolled(code: Code, form: Any) -> None:
    job = code.job
    floats = vector_of(form.dtype, form.lanes)
    for task in code.tasks():
        sums = job.scratch + task * job.sums_per_task * (form.lanes * bytes_of(floats))
        if (form.is_backward and not form.is_planar) or form.kind == SHARES:
            _clear(code, sums, job.sums_per_task, floats)
        first = task * job.units_per_task
        for unit in code.range(first, (first + job.units_per_task).at_most(job.units)):
            (_in_planes if form.is_planar else _across_channels)(code, form, unit, sums)
            if not form.is_backward and form.kind != SHARES:
                _inspect(code, form, unit)
