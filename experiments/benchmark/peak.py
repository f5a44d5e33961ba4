"""The most adds and maxes that this CPU does in a second, with every operand in a register."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from lmm_torch._kernels.cpu.vectors import broadcast, larger, load, pointer, store

ROUNDS = 20_000


def _loop(lanes: int) -> Any:
    @numba.njit(nogil=True)
    def loop(pixels: Any, heights: Any) -> None:
        best = broadcast(np.float32(0), lanes)
        memory = pointer(pixels.ctypes.data, np.float32(0))
        held = load(memory, 0, best)
        for _ in range(ROUNDS):
            for height in heights:
                best = larger(held + height, best)
        store(memory, 0, best)

    return loop


def peak_taps_per_second(threads: int) -> float:
    """A tap is one add and one max. The best number of lanes depends on the registers."""
    heights = np.random.default_rng(0).random(1024, np.float32)
    rates = []
    with ThreadPoolExecutor(threads) as pool:
        for lanes in (24, 48, 96, 128, 192):
            loop = _loop(lanes)
            for _ in range(4):
                start = time.perf_counter()
                list(pool.map(loop, np.ones((threads, 1024), np.float32), [heights] * threads))
                rates.append(
                    threads * ROUNDS * len(heights) * lanes / (time.perf_counter() - start)
                )
    return max(rates)
