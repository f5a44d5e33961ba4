"""What the unrolled workers compute for a temperature, and for the weighted mean."""

import math

from .power import FAINTEST
from .runs import Run
from .steps import largest, values_of
from .unrolling import Value

# The least exponent of a term in a weighted mean.
_FAINTEST_IN_A_MEAN = -50.0
_PER_DOUBLING = 1 / math.log(2)


def _faintest(run: Run) -> Value:
    coldness = run.code.job.coldness
    return run.constant(run.code.as_kind(FAINTEST, coldness.kind) / coldness)


def soften(run: Run) -> None:
    job = run.code.job
    pivots = largest(run)
    totals = run.variables(0)
    for _, n, term in run.terms():
        gap = term - pivots[n]
        totals[n].value = totals[n].value.plus_where(
            gap > _faintest(run), gap.power_of_two(job.coldness)
        )
    sums = [total.at_least(1) for total in values_of(totals)]
    warmth = run.code.as_kind(_PER_DOUBLING, job.coldness.kind) / job.coldness
    pairs = zip(sums, pivots, strict=True)
    run.store(
        job.values,
        [run.signed(total.logarithm().times_plus(warmth, pivot)) for total, pivot in pairs],
    )
    run.store(job.pivots, pivots)
    run.store(job.totals, sums)


def spread(run: Run) -> None:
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
    run.store(job.to_image, values_of(totals))


def _weighed(gap: Value, alpha: Value) -> tuple[Value, Value]:
    """The gap to the pivot and its weight, which are 0 for NaN."""
    exists = gap.equals(gap)
    weight = (gap * alpha).at_least(_FAINTEST_IN_A_MEAN).at_most(0).power_of_two(_PER_DOUBLING)
    return gap.where(exists, 0), weight.where(exists, 0)


def average(run: Run) -> None:
    job = run.code.job
    alpha = run.of_tap(job.alphas, 0)
    signs = run.constant(-1).where(alpha < 0, 1)
    pivots = [best * signs for best in largest(run, signs)]
    totals, moments = run.variables(0), run.variables(0)
    for _, n, term in run.terms():
        gap, weight = _weighed(term - pivots[n], alpha)
        totals[n].value += weight
        moments[n].value = weight.times_plus(gap, moments[n].value)
    centres = [moment.value / total.value for moment, total in zip(moments, totals, strict=True)]
    run.store(job.values, [pivot + centre for pivot, centre in zip(pivots, centres, strict=True)])
    run.store(job.pivots, pivots)
    run.store(job.totals, values_of(totals))
    run.store(job.centres, centres)
    for total, is_inside in zip(values_of(totals), run.is_inside, strict=True):
        run.code.give_up((total.equals(0) & is_inside).any())


def apportion(run: Run) -> None:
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
    run.store(job.to_image, values_of(totals))
