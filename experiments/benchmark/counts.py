"""Count what a layer call asks of a GPU, with no GPU: launches, and bytes that are not kept.

Meta tensors take a device's path through the code. Each torch operation that is no view and no
bare allocation counts as one launch, though a device may split some.
"""

import contextlib
import os
import subprocess
import sys
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from _common import print_table
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lmm_torch import light, models, nn, probes
from lmm_torch._kernels import gpu
from lmm_torch._kernels.dispatch import backends, modes, ops
from lmm_torch._kernels.terms import Probe, Selection
from lmm_torch._kernels.window import Window

SHAPE = (8, 16, 128, 128)
LAYERS: dict[str, Callable[[], nn.Morphology]] = {
    "Dilation, 3, M=inf": lambda: nn.Dilation(16, 16, 3, groups=16, M=float("inf")),
    "Dilation, 3": lambda: nn.Dilation(16, 16, 3, groups=16),
    "Dilation, 15": lambda: nn.Dilation(16, 16, 15, groups=16),
    "Median, 5": lambda: nn.Median(16, 16, 5, groups=16),
    "TopHat, 7": lambda: nn.TopHat(16, 16, 7),
    "Dilation, 7, temperature": lambda: nn.Dilation(16, 16, 7, groups=16, temperature=4.0),
}


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches = self.kernels = self.allocated = self.live = self.peak = self.moved = 0

    def launch(self, *_: Any, **__: Any) -> None:
        self.launches = self.launches + 1
        self.kernels = self.kernels + 1

    def _free(self, size: int) -> None:
        self.live -= size

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.namespace == "lmm_torch":
            with self:
                return getattr(ops, f"_{func._opname}")(*args)
        result = func(*args, **(kwargs or {}))
        if func.is_view or "_unsafe_view" in str(func) or "promote_types" in str(func):
            return result
        if "empty" not in str(func):
            self.launches += 1
            touched = [x for x in tree_leaves((args, result)) if isinstance(x, Tensor)]
            self.moved += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in touched)
        for tensor in result if isinstance(result, tuple) else [result]:
            if isinstance(tensor, Tensor) and not func._schema.is_mutable:
                size = tensor.untyped_storage().nbytes()
                self.allocated = self.allocated + size
                self.live = self.live + size
                self.peak = max(self.peak, self.live)
                weakref.finalize(tensor.untyped_storage(), self._free, size)
        return result


@contextlib.contextmanager
def _as_on_a_gpu(backend: str, counter: Counter) -> Iterator[None]:
    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(backends, "serving", return_value=backend))
        patches.enter_context(mock.patch.object(gpu.guard, "is_sound", return_value=True))
        patches.enter_context(mock.patch.object(modes, "is_traced", return_value=False))
        patches.enter_context(mock.patch.object(modes, "is_eager", return_value=True))
        patches.enter_context(mock.patch.object(gpu.launch, "launch", counter.launch))
        yield


def count(name: str, backend: str) -> tuple[int, int, float, float]:
    """Launches, those of Triton among them, and temporary MB: in all, and at the peak."""
    layer = LAYERS[name]().to("meta")
    counter = Counter()
    f, upstream = (torch.empty(SHAPE, device="meta") for _ in range(2))
    with _as_on_a_gpu(backend, counter), counter:
        result = layer(f.requires_grad_())
        torch.autograd.grad(result, (f, layer.weight), upstream)
    kept = 2 * f.nbytes  # The result, and the image's gradient.
    return (
        counter.launches,
        counter.kernels,
        (counter.allocated - kept) / 1e6,
        (counter.peak - kept) / 1e6,
    )


def frozen_stem() -> int:
    """Its launches, for a float image."""
    stem = light.InvariantStem(learnable=False).to("meta")
    counter = Counter()
    image = torch.empty(8, 3, 128, 128, device="meta")
    with _as_on_a_gpu("triton", counter), counter:
        stem(image)
    return counter.launches


def fundus_view(side: int = 800) -> Counter:
    """The fundus net on the reference path, as on an Apple GPU, where it may read its probes."""
    net = models.shipped("fundus").net
    image = torch.rand(1, 3, side, side)
    counter = Counter()
    with (
        mock.patch.multiple(Tensor, is_cpu=False, is_mps=True),
        _as_on_a_gpu("reference", counter),
        torch.no_grad(),
        counter,
    ):
        net(image)
    return counter


def visited_taps() -> str:
    """What the kernels list of a sparse probe. This needs Triton's interpreter."""
    b = probes.vessel(11, 30)[0]
    selection = Selection.of(b.shape, b.shape, 2, Window.centred(b.shape), 1)._replace(M=256)
    taps = gpu.taps.list_taps(Probe(b), selection, (0, 0, 0), b.dtype)
    listed = int(taps.counts[0, 0])
    support = int(b.isfinite().sum())
    return f"{listed} for a support of {support} in a box of {b.numel()}"


def machine_code(target: str) -> list[list[float]]:
    """The numbers that ``compiled.py`` prints."""
    command = [sys.executable, str(Path(__file__).with_name("compiled.py")), target]
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise ValueError(done.stderr)
    return [list(map(float, line.split()[1:])) for line in done.stdout.splitlines()]


def report() -> None:
    rows = []
    for name in LAYERS:
        ours = count(name, "triton")
        plain = count(name, "reference")
        pairs = (f"{ours[n]:.0f} / {plain[n]:.0f}" for n in (0, 2, 3))
        rows.append([name, ours[1], *pairs])
    print(f"Forward with backward on {SHAPE}, as Triton / reference:")
    print_table(["layer", "Triton launches", "all launches", "temporary MB", "at the peak"], rows)
    _, registers, spilt, per_tap = zip(*machine_code("sm_80"), strict=True)
    view = fundus_view()
    totals = {
        "launches, 3x3 LIP layer with backward": count("Dilation, 3", "triton")[0],
        "launches, frozen stem": frozen_stem(),
        "instructions per tap and output, inner tile": f"{max(per_tap):.1f}",
        "registers": f"{min(registers):.0f} to {max(registers):.0f}",
        "spilt bytes": int(sum(spilt)),
        "taps visited in a sparse probe": visited_taps(),
        "reference path, one fundus view: launches": view.launches,
        "the same: GB written to new tensors": f"{view.allocated / 1e9:.1f}",
        "the same: GB read and written": f"{view.moved / 1e9:.1f}",
    }
    print("\nFor sm_80:")
    print_table(["what", "count"], list(totals.items()))
