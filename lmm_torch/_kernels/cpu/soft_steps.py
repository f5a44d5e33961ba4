"""What the unrolled workers compute for a temperature, and for the weighted mean.

A term's weight is an exponential. Where none can leave the range of floats, it is the product of
the pixel's and the tap's, so the *factored* steps need no pivot, and no exponential for each tap.
"""

import math
from collections.abc import Iterator

from .power import FAINTEST
from .runs import Run
from .steps import largest, values_of
from .unrolling import Value, Variable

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


def _pass_on(
    share: Value,
    gap: Value,
    alpha: Value,
    to_pixel: Variable,
    to_height: Variable,
    to_alpha: Variable,
) -> None:
    """A term's share of a mean's gradient. ``gap`` is the term less the mean."""
    moment = share * gap
    slope = moment.times_plus(alpha, share)
    to_alpha.value = moment.times_plus(gap, to_alpha.value)
    to_pixel.value += slope
    to_height.value += slope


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
                    _pass_on(weight * grad, gap - centre, alpha, totals[n], to_height, to_alpha)
    run.store(job.to_image, values_of(totals))


def _with_power(pixel: Value, rate: Value) -> tuple[Value, Value]:
    """The pixel and its factor, which are 0 for NaN."""
    exists = pixel.equals(pixel)
    return pixel.where(exists, 0), pixel.power_of_two(rate).where(exists, 0)


def _rate(run: Run) -> Value:
    """A pixel's factor is 2 to the power of this times the pixel."""
    return run.of_tap(run.code.job.alphas, 0) * _PER_DOUBLING


def _factored_terms(run: Run) -> Iterator[tuple[int, Value, Value, Value, Value]]:
    """A pixel of the run; and under one tap, the image and the height, each with its factor."""
    job, rate = run.code.job, _rate(run)

    def read(row: Value, column: int) -> tuple[Value, Value]:
        return _with_power(run.read(job.image, row, column, run.floats, math.nan), rate)

    for tap in run.taps(read):
        height, scale = (run.of_tap(table, tap.number) for table in (job.heights, job.scales))
        for n, (pixel, power) in tap.links:
            yield n, pixel, power, height, scale


def _keep_inverses(run: Run, totals: list[Value]) -> list[Value]:
    for total, is_inside in zip(totals, run.is_inside, strict=True):
        run.code.give_up((total.equals(0) & is_inside).any())
    inverses = [run.constant(1) / total for total in totals]
    run.store(run.code.job.inverses, inverses)
    return inverses


def soften_factored(run: Run) -> None:
    job = run.code.job
    totals = run.variables(0)
    for n, _, power, _, scale in _factored_terms(run):
        totals[n].value = power.times_plus(scale, totals[n].value)
    warmth = run.constant(1) / run.of_tap(job.alphas, 0)
    run.store(job.values, [total.logarithm().times_plus(warmth, 0) for total in values_of(totals)])
    _keep_inverses(run, values_of(totals))


def spread_factored(run: Run) -> None:
    job, rate = run.code.job, _rate(run)
    powers = [_with_power(pixel, rate)[1] for pixel in run.own_pixels()]

    def read(row: Value, column: int) -> tuple[Value, Value]:
        return run.read(job.inverses, row, column, run.floats, 0), run.grad(row, column, 0)

    totals = run.variables(0)
    for tap in run.taps(read):
        scale = run.of_tap(job.scales, tap.number)
        for to_height in run.summing(tap.number):
            for n, (inverse, grad) in tap.links:
                # The gradient comes last, since only the whole weight is sure to be at most 1.
                weight = powers[n] * scale * inverse
                totals[n].value = weight.times_plus(grad, totals[n].value)
                to_height.value = weight.times_plus(grad, to_height.value)
    run.store(job.to_image, values_of(totals))


def average_factored(run: Run) -> None:
    job = run.code.job
    totals, moments = run.variables(0), run.variables(0)
    for n, pixel, power, height, scale in _factored_terms(run):
        totals[n].value = power.times_plus(scale, totals[n].value)
        moment = (pixel * power).times_plus(scale, moments[n].value)
        moments[n].value = power.times_plus(height * scale, moment)
    pairs = zip(values_of(moments), _keep_inverses(run, values_of(totals)), strict=True)
    means = [moment * inverse for moment, inverse in pairs]
    run.store(job.values, means)
    run.store(job.centres, means)


def apportion_factored(run: Run) -> None:
    job, rate = run.code.job, _rate(run)
    alpha = run.of_tap(job.alphas, 0)
    pixels = [_with_power(pixel, rate) for pixel in run.own_pixels()]

    def read(row: Value, column: int) -> tuple[Value, ...]:
        inverse = run.read(job.inverses, row, column, run.floats, 0)
        return inverse, run.read(job.centres, row, column, run.floats), run.grad(row, column, 0)

    totals = run.variables(0)
    for to_alpha in run.summing(job.area):
        for tap in run.taps(read):
            height, scale = (run.of_tap(table, tap.number) for table in (job.heights, job.scales))
            for to_height in run.summing(tap.number):
                for n, (inverse, mean, grad) in tap.links:
                    pixel, power = pixels[n]
                    share = power * scale * inverse * grad
                    _pass_on(share, pixel + height - mean, alpha, totals[n], to_height, to_alpha)
    run.store(job.to_image, values_of(totals))
