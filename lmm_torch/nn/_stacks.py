"""The short way through the layers on orientations: their taps, for one fused kernel."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._kernels.terms import StackTaps
from .._kernels.turning import turn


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


def in_the_plane(
    weight: Tensor, support: Tensor, count: int, step: int, lifts: bool = False
) -> tuple[StackTaps, Tensor] | None:
    """Taps and heights of turned probes; None unless these share a support that holds its centre.

    A tap lies at ``step`` times its offset. If it ``lifts``, all look at one plane.
    """
    side = weight.shape[-1]
    supports = support.numpy().reshape(len(weight), -1)
    if not (supports == supports[0]).all() or not supports[0, side * side // 2]:
        return None
    probe = supports[0].tobytes(), side, count
    # Autocast leaves doubles alone.
    heights = (weight.flatten(1).double() @ _turning(*probe)[0]).to(weight.dtype)
    return _in_the_plane(*probe, step, lifts), heights.view(len(weight), count, -1)


def _between_planes(planes: np.ndarray) -> StackTaps:
    return StackTaps(planes[..., None] * np.array([1, 0, 0]))


@functools.lru_cache(maxsize=64)
def round_the_circle(count: int, step: int) -> StackTaps:
    return _between_planes((np.arange(count)[:, None] + step * np.arange(-1, 2)) % count)


@functools.lru_cache(maxsize=64)
def over_all(count: int) -> StackTaps:
    return _between_planes(np.arange(count)[None])
