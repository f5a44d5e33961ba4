"""The kernels of the primitives that slide a probe: each picks a worker, and runs it."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import bumps, primitives
from ..border import Border
from ..dispatch.backends import run_on
from ..memory import dense, empty
from ..terms import (
    FIRST,
    OWN_QUANTILES,
    PARTS,
    Grey,
    Probe,
    Rank,
    Selected,
    Selection,
    widened,
    working_dtype,
)
from ..window import Window
from . import depthwise, forward, smoothing
from .choice import INDEXED, VALUES, Request
from .heights import affine, from_weights
from .launch import name_of, run, scratch_of
from .plan import Plan, plan_for
from .pull import pull
from .push import push
from .schedule import Tables
from .staging import Job
from .taps import Array
from .transposing import channels_first

Pair = tuple[Tensor, Tensor]
_INTEGERS = {torch.bool: ("uint8", 1), torch.uint8: ("uint8", 255), torch.uint16: ("uint16", 65535)}
_MEDIAN_SIDES = (3, 5)
_UNIT_STEPS = (1,) * 6
# Its address is 0, which tells a worker to leave it out.
_NO_INDEX = torch.empty(0, dtype=torch.int32, device="cpu")
# Up to this many taps, and from this width on, visiting them all in vectors beats following each.
_MOST_PULLED, _NARROWEST_PULLED = 16, 24


class _Bank(NamedTuple):
    """The heights as they slide; and for weights on grey levels, each height's derivative."""

    heights: Array
    slopes: Array | None = None
    tables: Tables | None = None


def _bank_of(probe: Probe, selection: Selection, dtype: torch.dtype) -> _Bank:
    shape, M = selection.bank_shape, selection.M
    if probe.support is not None:
        operands = (probe.growth(M).numpy(), probe.support.numpy())
        return _Bank(*from_weights(*operands, shape, selection.is_reflected, M))
    return _Bank(_heights_of(probe.values.numpy(force=True), selection, name_of(dtype)))


def _heights_of(values: Array, selection: Selection, dtype: str) -> Array:
    if values.dtype == bool:
        values = np.where(values, 0, -np.inf).astype(dtype)
    heights = values.reshape(selection.bank_shape)
    return heights[:, :, ::-1, ::-1, ::-1].copy() if selection.is_reflected else heights


def _request(selection: Selection, dtype: str, goal: str, rank: Rank) -> Request:
    ranks: Any = rank.k if rank.per_probe is None else tuple(rank.per_probe.tolist())
    quantile = rank.quantile
    if quantile == OWN_QUANTILES:
        ranks, quantile = rank.k, ranks[0]
    return Request(
        selection.image_shape,
        selection.bank_shape,
        dtype,
        selection.window,
        selection.border,
        goal,
        ranks,
        quantile,
        selection.sign,
        selection.M,
        selection.is_flat,
        torch.get_num_threads(),
    )


def _plan(image: Tensor, heights: Array, selection: Selection, goal: str, rank: Rank) -> Plan:
    dtype = name_of(image.dtype)
    if dtype not in ("float32", "float64") or heights.itemsize != image.itemsize:
        raise TypeError(f"kernels take float32 or float64, got {dtype} and {heights.dtype}")
    return plan_for(_request(selection, dtype, goal, rank), heights)


def _has_several_quantiles(rank: Rank) -> bool:
    """The kernels take one. Only a vmap over several layers brings more."""
    own: Any = rank.per_probe
    return rank.quantile == OWN_QUANTILES and bool((own != own[0]).any())


def _execute(plan: Plan, image: Tensor, values: Tensor, second: Tensor, **more: float) -> bool:
    """Fill ``values`` and, unless empty, ``second``. Tell whether a pixel was NaN or above M."""
    image = dense(image)
    job = Job.from_buffer_copy(plan.job)
    _held, job.scratch = scratch_of(plan.threads * job.scratch_size)
    job.image = image.data_ptr()
    job.values = values.data_ptr()
    job.index = second.data_ptr()
    for name, value in more.items():
        setattr(job, name, value)
    run(plan.worker, job, plan.threads)
    return bool(job.unusual)


def _reached_by_nan(image: Tensor, heights: Array, selection: Selection) -> Tensor:
    """The workers pass over NaN. Dilating its marks shows which outputs it should have reached."""
    image = image.detach().masked_fill(image == selection.M, math.inf) * selection.sign
    pixels, points = (
        x.isnan().to(x.dtype).masked_fill_(x == -math.inf, -math.inf)
        for x in (image, torch.from_numpy(heights))
    )
    classical = selection._replace(sign=1, is_reflected=False, M=math.inf)
    return select(pixels, Probe(points), classical, FIRST, False).values > 0


@primitives.select.kernel("cpu")
def select(
    image: Tensor, probe: Probe, selection: Selection, rank: Rank, with_index: bool
) -> Selected:
    """The workers know every border, and notice a pixel that is NaN or above M as they go."""
    if not image.is_floating_point():
        return _select_integers(image, probe, selection, rank)
    if _has_several_quantiles(rank):
        return run_on("reference", primitives.select, image, probe, selection, rank, with_index)
    bank = _bank_of(probe, selection, working_dtype(image.dtype))
    sees_all = selection.window.stride + selection.window.rate == _UNIT_STEPS
    found = depthwise.select(image, bank.heights, selection, with_index) if rank.k == 1 else None
    if found is not None:
        values, index, tables = found
        return Selected(values, index, _Bank(bank.heights, bank.slopes, tables), True)

    image = widened(image)
    plan = _plan(image, bank.heights, selection, INDEXED if with_index else VALUES, rank)
    values = empty(image, selection.result_shape)
    index = empty(image, plan.shape, torch.int32) if with_index else _NO_INDEX
    has_unusual_pixels = _execute(plan, image, values, index)
    if plan.is_ordinary and not has_unusual_pixels:
        return Selected(values, index, bank, sees_all)

    if selection.is_flat or selection.border.mode != "ignore":
        return primitives.select.reference(image, probe, selection, rank, with_index)
    if has_unusual_pixels or plan.has_nan:
        reached = _reached_by_nan(image, bank.heights, selection)
        values.masked_fill_(reached, math.nan)
        if with_index:
            index.masked_fill_(reached.reshape(index.shape), -1)
    return Selected(values, index, bank)


@primitives.select_floats.kernel("cpu")
def select_floats(
    image: Tensor, probe: Probe, selection: Selection, rank: Rank, with_index: bool
) -> Selected:
    """A graph wants the index laid out as the image, and torch is slow to transpose it."""
    found = select(image, probe, selection, rank, with_index)
    if with_index and image.is_contiguous():
        return found._replace(winners=channels_first(found.winners.int()))
    return found


@functools.lru_cache(maxsize=64)
def _integer_plan(
    selection: Selection, dtype: torch.dtype, points: bytes, k: int, threads: int
) -> Plan:
    name, highest = _INTEGERS[dtype]
    request = _request(selection._replace(M=highest), name, VALUES, Rank(k))
    return plan_for(request, _heights_of(np.frombuffer(points, bool), selection, "float32"))


def _has_integer_lanes(image: Tensor, probe: Probe, selection: Selection) -> bool:
    window = selection.window
    is_one_footprint = probe.values.dtype == torch.bool and selection.bank_shape[:2] == (1, 1)
    return is_one_footprint and window.stride + window.rate == _UNIT_STEPS and image.numel() > 0


def _on_integer_lanes(image: Tensor, probe: Probe, selection: Selection, k: int) -> Tensor:
    points = probe.values.numpy().tobytes()
    plan = _integer_plan(selection, image.dtype, points, k, torch.get_num_threads())
    values = empty(image, selection.result_shape)
    _execute(plan, image, values, _NO_INDEX)
    return values


def _is_small_median(probe: Probe, selection: Selection, rank: Rank) -> bool:
    """Under a square about its centre."""
    *_, depth, side, width = selection.bank_shape
    is_square = depth == 1 and side == width and side in _MEDIAN_SIDES
    is_centred = selection.window.before == selection.window.after == (0, side // 2, side // 2)
    return rank.quantile == PARTS // 2 and is_square and is_centred and bool(probe.values.all())


def _select_integers(image: Tensor, probe: Probe, selection: Selection, rank: Rank) -> Selected:
    """Extremes and small medians never become floats."""
    if _has_integer_lanes(image, probe, selection):
        if rank.k == 1:
            return Selected(_on_integer_lanes(image, probe, selection, 1), _NO_INDEX)
        if _is_small_median(probe, selection, rank):
            if selection.border.mode != "ignore":
                return Selected(_on_integer_lanes(image, probe, selection, rank.k), _NO_INDEX)
            if min(selection.image_shape[3:]) >= 16 * selection.bank_shape[4]:
                return Selected(_median_with_rims(image, probe, selection, rank), _NO_INDEX)
    return primitives.select.reference(image, probe, selection, rank, False)


def _median_with_rims(image: Tensor, probe: Probe, selection: Selection, rank: Rank) -> Tensor:
    """The integer worker needs every point of its window, so the rims go through floats."""
    replicated = selection._replace(border=Border("replicate"))
    values = _on_integer_lanes(image, probe, replicated, rank.k)
    image = image.reshape(selection.image_shape)
    found = values.view(image.shape)
    margin = selection.window.before[2]
    for axis in (3, 4):
        # Both ends of an axis go in one call.
        length = image.shape[axis]
        starts = (0, length - 2 * margin)
        ends = torch.cat([image.narrow(axis, start, 2 * margin) for start in starts], axis)
        over_ends = selection.over(ends, selection.window)
        rims = primitives.select.reference(ends, probe, over_ends, rank, False).values
        found.narrow(axis, 0, margin).copy_(rims.narrow(axis, 0, margin))
        found.narrow(axis, length - margin, margin).copy_(rims.narrow(axis, 3 * margin, margin))
    return values


@primitives.scatter.kernel("cpu")
def scatter(
    grad: Tensor,
    index: Tensor,
    taps: Any,
    grey: Grey | None,
    selection: Selection,
    needs: tuple[bool, bool],
) -> tuple[Tensor | None, Tensor | None]:
    image_shape, bank_shape, _, _, window, sign, is_reflected, *_ = selection
    image, slopes, M = None, None, math.inf
    tables = None
    if bank_shape[1] == 1 and taps is not None:
        tables = taps.tables
    elif bank_shape[1] == 1 and grey is None:
        tables = depthwise.tables_for_any_index(index, selection)
    if grey is not None:
        image, probe, M = grey
        heights, slopes, _ = taps or _bank_of(probe, selection, grad.dtype)
        if sign < 0 or tables is None:
            scales, _ = affine(heights, sign, M)
    elif tables is None:
        scales = np.ones(bank_shape, name_of(grad.dtype))
    is_small = math.prod(bank_shape[1:]) <= _MOST_PULLED
    if tables is not None:
        found = depthwise.collect(grad, index, image, tables, selection, needs[0])
    else:
        grad, index = channels_first(grad), channels_first(index)
        image = None if image is None else channels_first(image)
        if is_small and image_shape[4] >= _NARROWEST_PULLED and window.stride[2] == 1:
            found = pull(
                "hard", (grad, index), image, scales, image_shape, window, needs[0], ceiling=M
            )
        else:
            found = push(grad, index, image, scales, image_shape, window, needs, M)
    to_image, sums = found
    if not needs[1]:
        return to_image, None
    if sign < 0:
        sums = -sums if grey is None else sums * -(scales * scales)
    sums = sums[:, :, ::-1, ::-1, ::-1] if is_reflected else sums
    if slopes is None:
        return to_image, torch.from_numpy(sums.astype(name_of(grad.dtype), order="C"))
    return to_image, torch.from_numpy(np.multiply(sums, slopes, dtype=slopes.dtype, order="C"))


def _coldness(temperature: Tensor) -> float:
    """The kernels weigh in powers of two."""
    return 1 / (temperature.item() * math.log(2))


@primitives.soften.kernel("cpu")
def soften(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: Tensor
) -> Pair:
    if _has_several_quantiles(rank):
        return primitives.soften.reference(image, bank, window, rank, sign, temperature)
    coldness = _coldness(temperature)
    passes = smoothing.soft_passes(image, bank, window, sign, coldness) if rank.k == 1 else None
    if passes is not None and (found := passes.forward(image)) is not None:
        return found
    heights = bank.numpy(force=True)
    selection = Selection.of(image.shape, bank.shape, 3, window, sign)
    plan = _plan(image, heights, selection, forward.SOFT, rank)
    state = empty(image, (3 if rank.k > 1 else 2, *plan.shape))
    values, pivot = empty(image, plan.shape), state[0]
    has_nan = _execute(plan, image, pivot, state[1], coldness=coldness, results=values.data_ptr())
    if rank.k > 1:
        # Without results to fill, the worker gives the fraction of the ties that is kept.
        _execute(plan, image, pivot, state[2], coldness=coldness)
    if has_nan or plan.has_nan:
        reached = _reached_by_nan(image, heights, selection)
        values.masked_fill_(reached, math.nan)
        pivot.masked_fill_(reached, math.nan)
    return values, state


@primitives.soften_backward.kernel("cpu")
def soften_backward(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    window: Window,
    sign: int,
    temperature: Tensor,
) -> Pair:
    heights, coldness = bank.numpy(force=True), _coldness(temperature)
    passes = smoothing.soft_passes(image, bank, window, sign, coldness) if len(state) == 2 else None
    to_image: Any
    if passes is not None:
        to_image, sums, _ = passes.backward(grad, image, state)
    else:
        kind = "soft_rank" if len(state) > 2 else "soft"
        recorded = (grad / state[1], state[0], *state[2:])
        reals = {"sign": sign, "coldness": coldness}
        to_image, sums = pull(kind, recorded, image, heights, image.shape, window, True, **reals)
    return to_image, torch.from_numpy((sums * sign).astype(heights.dtype))


@bumps.lowest_bump.kernel("cpu")
def lowest_bump(image: Tensor, parts: Tensor, ranks: tuple[int, ...]) -> Pair:
    if not (torch.is_grad_enabled() and (image.requires_grad or parts.requires_grad)):
        bank = parts.numpy(force=True)[:, None, None]
        window = Window.centred(parts.shape[1:])
        selection = Selection.of((1, 1, 1, *image.shape), bank.shape, 3, window, -1)
        rank = Rank(max(ranks), torch.tensor(ranks, device="cpu"))
        plan = _plan(image, bank, selection, forward.BUMP, rank)
        found = empty(image, image.shape), empty(image, image.shape, torch.int32)
        if not _execute(plan, image, *found):
            return found
    return bumps.lowest_bump.reference(image, parts, ranks)
