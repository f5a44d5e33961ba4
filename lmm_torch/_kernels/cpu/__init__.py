"""The primitives as Numba kernels, as ``reference`` defines them. Importing this loads Numba."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import primitives as reference
from ..border import IGNORED, Border
from ..memory import dense, empty
from ..terms import NO_QUANTILE, OWN_QUANTILES, Grey, Rank, Weights
from ..window import Window
from . import components, distances, forward, interleaved, skeleton, surfaces
from .choice import INDEXED, VALUES, Request
from .flooding import flood
from .heights import affine, from_weights
from .launch import name_of, run
from .max_plus import dense_winners
from .parabolas import parabola_sources, parabola_values
from .plan import Plan, plan_for
from .pull import pull
from .push import push
from .stacks import dilate_stacks
from .staging import Job
from .taps import Array
from .weighted_mean import weighted_mean

__all__ = [
    "components",
    "dense_winners",
    "dilate_stacks",
    "distances",
    "flood",
    "lowest_bump",
    "parabola_sources",
    "parabola_values",
    "scatter",
    "select",
    "select_grey",
    "select_integers",
    "select_weights",
    "skeleton",
    "soften",
    "soften_backward",
    "surfaces",
    "weighted_mean",
]

Pair = tuple[Tensor, Tensor]
_INTEGERS = {torch.bool: ("uint8", 1), torch.uint8: ("uint8", 255), torch.uint16: ("uint16", 65535)}
# Its address is 0, which tells a worker to leave it out.
_NO_INDEX = torch.empty(0, dtype=torch.int32, device="cpu")
# Up to this many taps, and from this width on, visiting them all in vectors beats following each.
_MOST_PULLED, _NARROWEST_PULLED = 16, 24


def _plan(
    image: Tensor,
    bank: Tensor,
    window: Window,
    goal: str,
    rank: Rank,
    sign: int,
    M: float = math.inf,
    border: Border = IGNORED,
    keeps_black: bool = False,
) -> Plan:
    if image.dtype not in (torch.float32, torch.float64) or bank.dtype != image.dtype:
        raise TypeError(f"kernels take float32 or float64, got {image.dtype} and {bank.dtype}")
    ranks: Any = rank.k if rank.per_probe is None else tuple(rank.per_probe.tolist())
    quantile = rank.quantile
    if quantile == OWN_QUANTILES:
        ranks, quantile = rank.k, ranks[0]
    request = Request(
        image.shape,
        bank.shape,
        name_of(image.dtype),
        window,
        border,
        goal,
        ranks,
        quantile,
        sign,
        M,
        keeps_black,
        torch.get_num_threads(),
    )
    return plan_for(request, bank.numpy(force=True))


def _has_several_quantiles(rank: Rank) -> bool:
    """The kernels take one. Only a vmap over several layers brings more."""
    own: Any = rank.per_probe
    return rank.quantile == OWN_QUANTILES and bool((own != own[0]).any())


def _execute(plan: Plan, image: Tensor, values: Tensor, second: Tensor, **more: float) -> bool:
    """Fill ``values`` and, unless empty, ``second``. Tell whether a pixel was NaN or above M."""
    image, job = dense(image), Job.from_buffer_copy(plan.job)
    scratch = image.new_empty([plan.threads * job.scratch_size // image.itemsize])
    job.image, job.values, job.scratch = image.data_ptr(), values.data_ptr(), scratch.data_ptr()
    job.index = second.data_ptr()
    for name, value in more.items():
        setattr(job, name, value)
    run(plan.worker, job, plan.threads)
    return bool(job.unusual)


def _select(plan: Plan, image: Tensor, with_index: bool) -> tuple[Pair, bool]:
    index = empty(image, plan.shape, torch.int32) if with_index else _NO_INDEX
    found = empty(image, plan.shape), index
    return found, _execute(plan, image, *found)


def _interleaved(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, with_index: bool, M: float
) -> Pair | None:
    if rank.k > 1 or not interleaved.suits(image, bank):
        return None
    return interleaved.select(image, bank, window, sign, with_index, M)


def _reached_by_nan(image: Tensor, bank: Tensor, window: Window, sign: int, M: float) -> Tensor:
    """The kernels pass over NaN. Dilating its marks shows which outputs it should have reached."""
    image = image.masked_fill(image == M, math.inf) * sign
    marks = [x.isnan().to(x.dtype).masked_fill_(x == -math.inf, -math.inf) for x in (image, bank)]
    return select(marks[0], marks[1], window, Rank(), 1, False)[0] > 0


def select(
    image: Tensor,
    bank: Tensor,
    window: Window,
    rank: Rank,
    sign: int,
    with_index: bool,
    M: float = math.inf,
) -> Pair:
    if _has_several_quantiles(rank):
        return reference.select(image, bank, window, rank, sign, with_index, M)
    if found := _interleaved(image, bank, window, rank, sign, with_index, M):
        return found
    plan = _plan(image, bank, window, INDEXED if with_index else VALUES, rank, sign, M)
    (values, index), has_nan = _select(plan, image, with_index)
    if has_nan or plan.has_nan:
        reached = _reached_by_nan(image, bank, window, sign, M)
        values.masked_fill_(reached, math.nan)
        if with_index:
            index.masked_fill_(reached, -1)
    return values, index


def select_grey(
    image: Tensor,
    bank: Tensor,
    window: Window,
    border: Border,
    rank: Rank,
    sign: int,
    with_index: bool,
    M: float,
    is_flat: bool,
) -> Pair | None:
    """``select`` on operands that nobody has checked, with any border, in one pass.

    Under a footprint, which ``is_flat``, a black pixel is a value like any other.
    Returns None for input that is invalid or holds NaN, which the general path knows how to treat.
    """
    if border.mode == "ignore" and (
        found := _interleaved(image, bank, window, rank, sign, with_index, M)
    ):
        return found
    plan = _plan(
        image, bank, window, INDEXED if with_index else VALUES, rank, sign, M, border, is_flat
    )
    if not plan.is_ordinary:
        return None
    found, unusual = _select(plan, image, with_index)
    return None if unusual else found


@functools.lru_cache(maxsize=64)
def _integer_plan(request: Request, points: bytes) -> Plan:
    bank = np.where(np.frombuffer(points, bool), 0, -np.inf).astype(request.bank_dtype)
    bank = bank.reshape(request.bank_shape)
    return plan_for(request, np.flip(bank, (2, 3, 4)) if request.sign > 0 else bank)


def select_integers(
    image: Tensor,
    shapes: tuple[tuple[int, ...], tuple[int, ...]],
    points: bytes,
    window: Window,
    mode: str,
    k: int,
    sign: int,
) -> Tensor:
    """A flat dilation, erosion or median of the image's size, on uint8, uint16 or bool as they are.

    ``shapes`` are the five axes of the image and of the footprint, whose bools are ``points``. A
    median needs a border that leaves no point out.
    """
    dtype, highest = _INTEGERS[image.dtype]
    request = Request(
        image_shape=shapes[0],
        bank_shape=shapes[1],
        dtype=dtype,
        window=window,
        border=Border(mode),
        goal=VALUES,
        ranks=k,
        quantile=NO_QUANTILE,
        sign=sign,
        M=highest,
        keeps_black=True,
        threads=torch.get_num_threads(),
    )
    plan = _integer_plan(request, points)
    values = empty(image, image.shape)
    _execute(plan, image, values, _NO_INDEX)
    return values


def select_weights(
    image: Tensor, weights: Weights, window: Window, rank: Rank, sign: int, with_index: bool
) -> tuple[Tensor, Tensor, Callable[..., Any]] | None:
    """``select_grey`` from a layer's weights, and its backward pass."""
    (_, support, shape, M, is_reflected), image_shape = weights, image.shape
    bank, slopes = from_weights(weights.growth().numpy(), support.numpy(), shape, is_reflected, M)
    heights = torch.from_numpy(bank)
    found = select_grey(image, heights, window, IGNORED, rank, sign, with_index, M, False)

    def backward(grad: Tensor, index: Tensor, image: Tensor | None, needs: Any) -> Any:
        to_image, sums = _scatter(grad, index, image, bank, image_shape, window, sign, needs, M)
        if not needs[1]:
            return to_image, None
        sums = sums[:, :, ::-1, ::-1, ::-1] if is_reflected else sums
        return to_image, torch.from_numpy(np.multiply(sums, slopes, dtype=bank.dtype, order="C"))

    return found and (*found, backward)


def _scatter(
    grad: Tensor,
    index: Tensor,
    image: Tensor | None,
    bank: Array,
    image_shape: Sequence[int],
    window: Window,
    sign: int,
    needs: tuple[bool, bool],
    M: float,
) -> tuple[Tensor | None, Array]:
    """``image`` is given if ``M`` is finite, and only then do the bank's heights matter."""
    scales, _ = affine(bank, sign, M)
    is_small = bank.size <= _MOST_PULLED * len(bank)
    if index.dtype == torch.int8:
        found = interleaved.collect(grad, index, image, scales, image_shape, window, needs, M)
    elif is_small and image_shape[4] >= _NARROWEST_PULLED and window.stride[2] == 1:
        found = pull("hard", (grad, index), image, scales, image_shape, window, needs[0], ceiling=M)
    else:
        found = push(grad, index, image, scales, image_shape, window, needs, M)
    return found[0], found[1] if sign > 0 else found[1] * -(scales * scales)


def scatter(
    grad: Tensor,
    index: Tensor,
    image_shape: Sequence[int],
    bank_shape: Sequence[int],
    window: Window,
    sign: int,
    grey: Grey | None = None,
    needs: tuple[bool, bool] = (True, True),
) -> tuple[Tensor | None, Tensor | None]:
    image, M = (grey.image, grey.M) if grey else (None, math.inf)
    bank = grey.bank.numpy(force=True) if grey else np.zeros(bank_shape, name_of(grad.dtype))
    to_image, sums = _scatter(grad, index, image, bank, image_shape, window, sign, needs, M)
    return to_image, torch.from_numpy(sums.astype(bank.dtype, order="C")) if needs[1] else None


def _coldness(temperature: Tensor) -> float:
    """The kernels weigh in powers of two."""
    return 1 / (temperature.item() * math.log(2))


def soften(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: Tensor
) -> Pair:
    if _has_several_quantiles(rank):
        return reference.soften(image, bank, window, rank, sign, temperature)
    plan, coldness = _plan(image, bank, window, forward.SOFT, rank, sign), _coldness(temperature)
    state = empty(image, (3 if rank.k > 1 else 2, *plan.shape))
    values, pivot = empty(image, plan.shape), state[0]
    has_nan = _execute(plan, image, pivot, state[1], coldness=coldness, results=values.data_ptr())
    if rank.k > 1:
        # Without results to fill, the worker gives the fraction of the ties that is kept.
        _execute(plan, image, pivot, state[2], coldness=coldness)
    if has_nan or plan.has_nan:
        reached = _reached_by_nan(image, bank, window, sign, math.inf)
        values.masked_fill_(reached, math.nan)
        pivot.masked_fill_(reached, math.nan)
    return values, state


def soften_backward(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    window: Window,
    sign: int,
    temperature: Tensor,
) -> Pair:
    kind, recorded = (
        "soft_rank" if len(state) > 2 else "soft",
        (grad / state[1], state[0], *state[2:]),
    )
    heights, reals = bank.numpy(force=True), {"sign": sign, "coldness": _coldness(temperature)}
    to_image, sums = pull(kind, recorded, image, heights, image.shape, window, True, **reals)
    assert to_image is not None
    return to_image, torch.from_numpy((sums * sign).astype(heights.dtype))


def lowest_bump(
    image: Tensor, parts: Tensor, ranks: tuple[int, ...], window: Window
) -> Pair | None:
    """The least response of a bank of bump detectors on one channel, and the detector that gave it.

    ``parts`` holds left, centre and right for each detector in turn. Returns None if a pixel is
    NaN.
    """
    rank = Rank(max(ranks), torch.tensor(ranks, device="cpu"))
    found, has_nan = _select(_plan(image, parts, window, forward.BUMP, rank, -1), image, True)
    return None if has_nan else found
