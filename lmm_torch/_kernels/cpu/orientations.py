"""The primitives on orientations: their taps, for the fused kernel of ``stacks.py``."""

import functools

import numpy as np
import torch
from torch import Tensor

from .. import orientations
from ..turning import turn
from .stacks import StackTaps, dilate_stacks


@functools.lru_cache(maxsize=64)
def _turning(points: bytes, side: int, count: int) -> tuple[Tensor, np.ndarray]:
    """The matrix from a probe's heights to its turned taps' heights, and those taps' offsets."""
    support = torch.from_numpy(np.frombuffer(points, bool).reshape(side, side).copy())
    with torch.inference_mode(False):
        units = torch.eye(side * side, dtype=torch.float64, device="cpu").view(-1, side, side)
        shares, turned = turn(units, support, count)
        places = [np.flatnonzero(copy) for copy in turned.numpy()]
        # A tap that comes again never wins, so that evens the lists out.
        longest = max(map(len, places))
        taps = np.stack([np.resize(row, longest) for row in places])
        matrix = shares.flatten(2)[:, np.arange(count)[:, None], taps].flatten(1)
    return matrix, np.stack(np.divmod(taps, side), -1) - side // 2


@functools.lru_cache(maxsize=64)
def _in_the_plane(points: bytes, side: int, count: int, step: int, lifts: bool) -> StackTaps:
    offsets = _turning(points, side, count)[1]
    planes = np.zeros(count, np.int64) if lifts else np.arange(count)
    planes = np.broadcast_to(planes[:, None, None], (*offsets.shape[:2], 1))
    return StackTaps(np.concatenate([planes, offsets * step], -1))


def _turned_step(
    weight: Tensor, support: Tensor, count: int, step: int, lifts: bool = False
) -> tuple[StackTaps, Tensor] | None:
    """Taps and heights of turned probes; None unless these share a support that holds its centre.

    A tap lies at ``step`` times its offset. If it ``lifts``, all look at one plane.
    """
    side = weight.shape[-1]
    supports = support.numpy().reshape(len(weight), -1) > 0.5
    if not (supports == supports[0]).all() or not supports[0, side * side // 2]:
        return None
    probe = supports[0].tobytes(), side, count
    # Autocast leaves doubles alone.
    heights = (weight.flatten(1).double() @ _turning(*probe)[0]).to(weight.dtype)
    return _in_the_plane(*probe, step, lifts), heights.view(len(weight), count, -1)


def _between_planes(planes: np.ndarray) -> StackTaps:
    return StackTaps(planes[..., None] * np.array([1, 0, 0]))


@functools.lru_cache(maxsize=64)
def _round_the_circle(count: int, step: int) -> StackTaps:
    return _between_planes((np.arange(count)[:, None] + step * np.arange(-1, 2)) % count)


@functools.lru_cache(maxsize=64)
def _over_all(count: int) -> StackTaps:
    return _between_planes(np.arange(count)[None])


@orientations.lift.kernel("cpu")
def lift(
    u: Tensor, weight: Tensor, support: Tensor, count: int, rate: int, temperature: float
) -> Tensor:
    plane = None if temperature else _turned_step(weight, support, count, -rate, lifts=True)
    found = None if plane is None else dilate_stacks(u, orientations.lifting_signs(u), [plane])
    if found is None:
        return orientations.lift.reference(u, weight, support, count, rate, temperature)
    return found - u


@orientations.oriented.kernel("cpu")
def oriented(
    x: Tensor,
    weight: Tensor,
    support: Tensor,
    across: Tensor,
    sign: int,
    rate: int,
    temperature: float,
) -> Tensor:
    count = x.shape[2]
    plane = None if temperature else _turned_step(weight, support, count, -sign * rate)
    if plane is not None:
        circle = _round_the_circle(count, -sign), across[:, None].expand(-1, count, -1)
        found = dilate_stacks(x, x.new_full([x.shape[1]], sign), [plane, circle][::sign])
        if found is not None:
            return found
    return orientations.oriented.reference(x, weight, support, across, sign, rate, temperature)


@orientations.pool.kernel("cpu")
def pool(x: Tensor) -> Tensor:
    # The backward pass of max takes several times as long.
    if x.requires_grad and x.dtype == torch.float32:
        step = _over_all(x.shape[2]), x.new_zeros(x.shape[1], 1, x.shape[2])
        found = dilate_stacks(x, x.new_ones(x.shape[1]), [step])
        if found is not None:
            return found.squeeze(2)
    return orientations.pool.reference(x)
