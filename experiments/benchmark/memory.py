"""The peak memory of the hungriest calls, each in a process of its own. It needs Linux."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import lmm_torch
from lmm_torch import labels, metrics, nn, probes


def _cldice(shape: tuple[int, ...], iterations: int | None = None) -> tuple[Tensor, Any]:
    logits = torch.randn(shape, requires_grad=True)
    y = torch.randint(max(shape[1], 2), (shape[0], *shape[2:]))
    loss = nn.CLDiceLoss(iterations, from_logits=True)
    return logits, lambda: loss(logits, y).backward()


def _on_noise(operator: Any, backend: str, shape: tuple[int, ...]) -> tuple[Tensor, Any]:
    y = torch.randint(14, shape)

    def call() -> None:
        with lmm_torch.backend(backend):
            operator(y, dims=3)

    return y, call


def _of_two(score: Any, values: int, shape: tuple[int, ...]) -> tuple[Tensor, Any]:
    both = torch.randint(values, (2, *shape), dtype=torch.uint8 if values == 2 else torch.int32)
    return both, lambda: score(*both, dims=3)


_SCORES = {
    "`metrics.betti_error`": metrics.betti_error,
    "`betti_matching_error`": metrics.betti_matching_error,
    "the same by the cross": partial(metrics.betti_matching_error, footprint=probes.diamond(1, 3)),
    "`cldice`": metrics.cldice,
    "`component_dice`": metrics.component_dice,
    "`surface_scores`": metrics.surface_scores,
    "`surface_dice` by area": partial(metrics.surface_dice, by_area=True),
}
_ROWS: dict[str, tuple[Callable[..., tuple[Tensor, Any]], tuple[int, ...]]] = {
    "`CLDiceLoss` with backward, 14 classes": (_cldice, (1, 14, 64, 64, 64)),
    "the same, one logit": (_cldice, (1, 1, 128, 128, 128)),
    "the same, 300 iterations": (partial(_cldice, iterations=300), (2, 14, 16, 16, 16)),
    "`labels.fill_holes`, 14 classes of noise": (
        partial(_on_noise, labels.fill_holes, "auto"),
        (138, 138, 138),
    ),
    "`labels.keep_largest` of that": (partial(_on_noise, labels.keep_largest, "auto"), (138,) * 3),
    "the same on the reference path": (
        partial(_on_noise, labels.keep_largest, "reference"),
        (138,) * 3,
    ),
    **{
        f"{name}, two masks of noise in bytes": (partial(_of_two, score, 2), (128,) * 3)
        for name, score in _SCORES.items()
    },
    "`match_objects`, noise of 1,000 ids in int32": (
        partial(_of_two, metrics.match_objects, 1000),
        (128,) * 3,
    ),
}


def _resident(field: str) -> int:
    found: Any = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(found[1])


def _peak(name: str) -> float:
    prepare, shape = _ROWS[name]
    # Loading the kernels takes memory too.
    prepare(tuple(min(length, 14) for length in shape))[1]()
    given, call = prepare(shape)
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    call()
    return (_resident("VmHWM") - before) / given.nbytes


def report() -> None:
    print("| work | input | peak memory, over that of the input |\n|---|---|---|")
    for name, (_, shape) in _ROWS.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peak = process.submit(_peak, name).result()
        print(f"| {name} | {'x'.join(map(str, shape))} | {peak:.1f} |")
