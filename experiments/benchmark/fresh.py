"""Run one piece of work; print its seconds and its peak MB beyond the import."""

import contextlib
import io
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

import lmm_torch
from lmm_torch import functional as F


def _megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def dilate(backend: str, channels: str, side: str, width: str) -> Callable[[], object]:
    def work() -> None:
        f = torch.rand(int(channels), int(side), int(side)).mul_(255).requires_grad_()
        b = torch.rand(int(width), int(width)).requires_grad_()
        with lmm_torch.backend(backend):
            F.dilation(f, b).sum().backward()

    return work


def grow(side: str) -> Callable[[], object]:
    """As ``dilate``, with the kernels already loaded, so that only the pixels count."""
    dilate("cpu", "1", "64", "15")()
    return dilate("cpu", "1", side, "15")


def cldice(case: str, name: str) -> Callable[[], object]:
    sys.path.append(str(Path(__file__).parents[1]))
    from benchmark import connected

    loss = connected.cldice_losses()[name]
    f = connected.scenes()[case]
    connected.cldice_step(loss, f[(slice(32),) * f.dim()])()  # Loads the kernels.
    return connected.cldice_step(loss, f)


def first_call() -> Callable[[], object]:
    return lambda: F.dilation(255 * torch.rand(584, 565), torch.rand(7, 7))


def command(*words: str) -> Callable[[], object]:
    def work() -> None:
        from lmm_torch.cli import main

        with contextlib.redirect_stdout(io.StringIO()):
            if main(words):
                sys.exit(1)

    return work


if __name__ == "__main__":
    work = globals()[sys.argv[1]](*sys.argv[2:])
    before = _megabytes("VmRSS")
    start = time.perf_counter()
    work()
    print(time.perf_counter() - start, _megabytes("VmHWM") - before)
