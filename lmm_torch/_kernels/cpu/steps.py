"""What the unrolled workers compute for a run of hard selections, in any memory format."""

import math
from typing import Any

from .runs import Run
from .unrolling import Value, Variable, totals_of, vector_of


def values_of(variables: list[Variable]) -> list[Value]:
    return [variable.value for variable in variables]


def _winners(run: Run) -> tuple[list[Variable], list[Variable]]:
    """The largest terms, and their taps."""
    best = run.variables(-math.inf)
    winners = run.variables(run.code.as_kind(-1, run.numbers))
    for number, n, term in run.terms(by_multiplying=not run.form.gives_both):
        # Of equal stamps, that of the first pixel stays.
        wins = term >= best[n].value if run.form.stamps else term > best[n].value
        winners[n].value = number.where(wins, winners[n].value)
        best[n].value = term.at_least(best[n].value)
    return best, winners


def select(run: Run) -> None:
    code, job, form = run.code, run.code.job, run.form
    best, winners = _winners(run)
    for top, winner in zip(best, winners, strict=True) if form.stamps else ():
        is_reached = top.value > -math.inf
        winner.value = winner.value.where(is_reached, -1)
        top.value = top.value.where(is_reached, 0)
    results = [run.signed(value) for value in values_of(best)]
    run.store(
        job.values, [each.at_most(job.ceiling) for each in results] if form.is_scaled else results
    )
    if form.gives_both:
        stored = vector_of(form.index_type, form.lanes)
        pairs = zip(values_of(winners), values_of(best), strict=True)
        run.store(
            job.index, [code.as_kind(tap.where(top < math.inf, -1), stored) for tap, top in pairs]
        )


def collect(run: Run) -> None:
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
        flows = [run.signed(x) if form.is_scaled else x for x in values_of(totals)]
        run.store(job.to_image, [run.code.as_kind(flow, run.pixels) for flow in flows])


def largest(run: Run, signs: Value | None = None) -> list[Value]:
    best = run.variables(-math.inf)
    for _, n, term in run.terms(by_multiplying=True):
        best[n].value = (term if signs is None else term * signs).at_least(best[n].value)
    return values_of(best)


def add_up(run: Run) -> None:
    totals = run.variables(0)
    for source in run.code.range(0, run.code.job.depth):
        run.source = source
        for total, best in zip(totals, largest(run), strict=True):
            total.value += best
    run.store(run.code.job.values, [run.signed(total) for total in values_of(totals)])


def share_out(run: Any) -> None:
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
        winners = values_of(_winners(run)[1])
        for count, tap in enumerate(run.taps(read), 1):
            for to_height in run.summing(tap.number):
                for n, flow in tap.links:
                    has_won = winners[n].equals(tap.numbers)
                    flow.value = flow.value.plus_where(has_won, grads[n], run.one)
                    to_height.value = to_height.value.plus_where(has_won, grads[n])
            if count == run.form.taps:
                totals = totals_of([flow.value for _, flow in flows])
                for (place, _), total in zip(flows, totals, strict=True):
                    place.store(place.load(run.floats.element) + total)
