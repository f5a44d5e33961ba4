"""What the workers of ``depthwise.py`` compute, for any probe, stride and memory format."""

import math
from collections.abc import Iterator
from typing import Any

from .power import FAINTEST
from .runs import Form, Interleaved, Planar, Run
from .unrolling import Code, Value, Variable, bytes_of, vector_of

HARD, SOFT, MEAN = "hard", "soft", "mean"
# A sum over input channels, and its gradients. Both go from output to output.
SUM, SHARES = "sum", "shares"
# What the forward pass leaves in floats for the backward pass.
STATES = {SOFT: ("pivots", "totals"), MEAN: ("pivots", "totals", "centres")}
# The least exponent of a term in a weighted mean.
_FAINTEST_IN_A_MEAN = -50.0
_PER_DOUBLING = 1 / math.log(2)


def _values(variables: list[Variable]) -> list[Value]:
    return [variable.value for variable in variables]


def _winners(run: Run) -> tuple[list[Variable], list[Variable]]:
    """The largest terms, and their taps."""
    best = run.variables(-math.inf)
    winners = run.variables(run.code.as_kind(-1, run.numbers))
    for number, n, term in run.terms():
        winners[n].value = number.where(term > best[n].value, winners[n].value)
        best[n].value = term.at_least(best[n].value)
    return best, winners


def _select(run: Run) -> None:
    code, job, form = run.code, run.code.job, run.form
    best, winners = _winners(run)
    results = [run.signed(value) for value in _values(best)]
    run.store(
        job.values, [each.at_most(job.ceiling) for each in results] if form.is_scaled else results
    )
    if form.gives_both:
        stored = vector_of(form.index_type, form.lanes)
        pairs = zip(_values(winners), _values(best), strict=True)
        run.store(
            job.index, [code.as_kind(tap.where(top < math.inf, -1), stored) for tap, top in pairs]
        )


def _collect(run: Run) -> None:
    job, form = run.code.job, run.form
    stored = vector_of(form.index_type, form.lanes)
    lights: list[Any] = [None] * form.run
    if form.is_scaled:
        per_level = run.constant(run.code.as_kind(-1, job.ceiling.kind) / job.ceiling)
        # A pixel beyond the row has won nothing, but its NaN must not reach a sum.
        lights = [pixel.times_plus(per_level, 1).at_least(0) for pixel in run.own_pixels()]

    def read(row: Value, column: int) -> tuple[Value, Value]:
        winner = run.read(job.index, row, column, stored, -1)
        return run.code.as_kind(winner, run.numbers), run.grad(row, column)

    totals = run.variables(0)
    for tap in run.taps(read):
        scale = run.of_tap(job.scales, tap.number) if form.is_scaled else None
        for to_height in run.summing(tap.number):
            for n, (winner, grad) in tap.links:
                has_won = winner.equals(tap.numbers)
                totals[n].value = totals[n].value.plus_where(has_won, grad, scale)
                to_height.value = to_height.value.plus_where(has_won, grad, lights[n])
    if form.gives_both:
        # The table's scales have the sign in them.
        run.store(job.to_image, [run.signed(x) if form.is_scaled else x for x in _values(totals)])


def _largest(run: Run, signs: Value | None = None) -> list[Value]:
    best = run.variables(-math.inf)
    for _, n, term in run.terms():
        best[n].value = (term if signs is None else term * signs).at_least(best[n].value)
    return _values(best)


def _add_up(run: Run) -> None:
    totals = run.variables(0)
    for source in run.code.range(0, run.code.job.depth):
        run.source = source
        for total, best in zip(totals, _largest(run), strict=True):
            total.value += best
    run.store(run.code.job.values, [run.signed(total) for total in _values(totals)])


def _share_out(run: Any) -> None:
    """It adds to the image's gradient, so no two threads may take one item."""
    job = run.code.job
    grads = run.load(job.grad, job.zeros)
    flows: list[tuple[Value, Variable]] = []

    def read(row: Value, column: int) -> Variable:
        place = job.to_image + (row + run.others[column][0]) * run.size
        flows.append((place, Variable(run.constant(0))))
        return flows[-1][1]

    for source in run.code.range(0, job.depth):
        run.source = source
        winners = _values(_winners(run)[1])
        for count, tap in enumerate(run.taps(read), 1):
            for to_height in run.summing(tap.number):
                for n, flow in tap.links:
                    has_won = winners[n].equals(tap.numbers)
                    flow.value = flow.value.plus_where(has_won, grads[n])
                    to_height.value = to_height.value.plus_where(has_won, grads[n])
            for place, flow in flows if count == run.form.taps else ():
                place.store(place.load(run.floats.element) + flow.value.total())


def _faintest(run: Run) -> Value:
    coldness = run.code.job.coldness
    return run.constant(run.code.as_kind(FAINTEST, coldness.kind) / coldness)


def _soften(run: Run) -> None:
    job = run.code.job
    pivots = _largest(run)
    totals = run.variables(0)
    for _, n, term in run.terms():
        gap = term - pivots[n]
        totals[n].value = totals[n].value.plus_where(
            gap > _faintest(run), gap.power_of_two(job.coldness)
        )
    sums = [total.at_least(1) for total in _values(totals)]
    warmth = run.code.as_kind(_PER_DOUBLING, job.coldness.kind) / job.coldness
    pairs = zip(sums, pivots, strict=True)
    run.store(
        job.values,
        [run.signed(total.logarithm().times_plus(warmth, pivot)) for total, pivot in pairs],
    )
    run.store(job.pivots, pivots)
    run.store(job.totals, sums)


def _spread(run: Run) -> None:
    job = run.code.job
    pixels = run.own_pixels()

    def read(row: Value, column: int) -> tuple[Value, Value]:
        pivot, total = (
            run.read(array, row, column, run.floats) for array in (job.pivots, job.totals)
        )
        return pivot, run.grad(row, column, 0) / total

    totals = run.variables(0)
    for tap in run.taps(read):
        height = run.of_tap(job.heights, tap.number)
        for to_height in run.summing(tap.number):
            for n, (pivot, grad) in tap.links:
                gap = run.term(pixels[n], height) - pivot
                weight = gap.at_most(0).power_of_two(job.coldness)
                flow = (weight * grad).where(gap > _faintest(run), 0)
                totals[n].value += flow
                to_height.value += flow
    run.store(job.to_image, _values(totals))


def _weighed(gap: Value, alpha: Value) -> tuple[Value, Value]:
    """The gap to the pivot and its weight, which are 0 for NaN."""
    exists = gap.equals(gap)
    weight = (gap * alpha).at_least(_FAINTEST_IN_A_MEAN).at_most(0).power_of_two(_PER_DOUBLING)
    return gap.where(exists, 0), weight.where(exists, 0)


def _average(run: Run) -> None:
    job = run.code.job
    alpha = run.of_tap(job.alphas, 0)
    signs = run.constant(-1).where(alpha < 0, 1)
    pivots = [best * signs for best in _largest(run, signs)]
    totals, moments = run.variables(0), run.variables(0)
    for _, n, term in run.terms():
        gap, weight = _weighed(term - pivots[n], alpha)
        totals[n].value += weight
        moments[n].value = weight.times_plus(gap, moments[n].value)
    centres = [moment.value / total.value for moment, total in zip(moments, totals, strict=True)]
    run.store(job.values, [pivot + centre for pivot, centre in zip(pivots, centres, strict=True)])
    run.store(job.pivots, pivots)
    run.store(job.totals, _values(totals))
    run.store(job.centres, centres)
    for total, is_inside in zip(_values(totals), run.is_inside, strict=True):
        run.code.flag("unusual", (total.equals(0) & is_inside).any())


def _apportion(run: Run) -> None:
    """The sum after the last tap's is the gradient of alpha."""
    job = run.code.job
    alpha = run.of_tap(job.alphas, 0)
    pixels = run.own_pixels()

    def read(row: Value, column: int) -> tuple[Value, ...]:
        arrays = (job.pivots, job.centres, job.totals)
        pivot, centre, total = (run.read(array, row, column, run.floats) for array in arrays)
        return pivot, centre, run.grad(row, column, 0) / total

    totals = run.variables(0)
    for to_alpha in run.summing(job.area):
        for tap in run.taps(read):
            height = run.of_tap(job.heights, tap.number)
            for to_height in run.summing(tap.number):
                for n, (pivot, centre, grad) in tap.links:
                    gap, weight = _weighed(run.term(pixels[n], height) - pivot, alpha)
                    share = weight * grad
                    moment = share * (gap - centre)
                    slope = moment.times_plus(alpha, share)
                    to_alpha.value = moment.times_plus(gap - centre, to_alpha.value)
                    totals[n].value += slope
                    to_height.value += slope
    run.store(job.to_image, _values(totals))


_STEPS: dict[str, Any] = {
    HARD: (_select, _collect),
    SOFT: (_soften, _spread),
    MEAN: (_average, _apportion),
    SUM: (_add_up,),
    SHARES: (_share_out,),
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
