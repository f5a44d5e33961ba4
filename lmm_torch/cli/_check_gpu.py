"""``lmm-torch check-gpu``: a report in Markdown on what no test without a device can show."""

import copy
import functools
import importlib
import importlib.util
import math
import platform
import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from .. import __version__, _table, nn
from .. import functional as F
from .._kernels.dispatch.backends import backend, serving
from ._device import device_for

_FINE = "ok"
_SIDES = (3, 7, 15)
_SECONDS = 0.3
_TIMED = (8, 16, 128, 128)
_INTERPRETED = (1, 1, 8, 8)


def _printed(header: Sequence[str], rows: Any) -> list[Any]:
    """Rows are printed as they come, so that a crash leaves those before it."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    done = []
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        done.append(row)
    return done


def _machine(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    present = [package for package in ("triton", "kornia") if importlib.util.find_spec(package)]
    known = metadata.packages_distributions()
    versions = [f"{p} {metadata.version(known[p][0])}" for p in present if p in known]
    parts = [f"lmm_torch {__version__}", f"torch {torch.__version__}", *versions]
    return f"{name}; {platform.platform()}; Python {platform.python_version()}; {', '.join(parts)}"


def _kernel_rows(device: torch.device) -> Iterator[tuple[str, ...]]:
    from .._kernels.gpu import guard  # It needs Triton.

    for kind in guard.every_kind(device):
        traits = []
        if kind.is_ranked:
            traits.append("ranked")
        if kind.with_index:
            traits.append("indexed")
        if kind.is_wide:
            traits.append("64-bit")
        traits.append(f"M={kind.M:g}")
        fault = " ".join((guard.fault_of(kind) or _FINE).split())
        yield kind.primitive, str(kind.dtype), ", ".join(traits), fault


def _step(module: Callable[..., Tensor], f: Tensor, *learnt: Tensor) -> list[Tensor]:
    f = f.detach().requires_grad_()
    result = module(f)
    return [result.detach(), *torch.autograd.grad(result, (f, *learnt), torch.ones_like(result))]


def _on_the_cpu(case: _table.Case) -> _table.Outcome:
    # The tests hold this to the CPU's kernels, which would take minutes to compile.
    with backend("reference"):
        return _table.outcome_of(case)


def _fault_of(
    entry: _table.Entry, case: _table.Case, device: torch.device, more: bool
) -> str | None:
    """With ``more``, also under autocast and channels-last."""
    if case.refusal:
        return _table.refusal_fault(case, device=device, may_be_late=True)
    expected = _on_the_cpu(case)
    runs: dict[str, Any] = {"": _table.call}
    if more:
        runs["channels-last "] = _table.channels_last
    if more and not entry.convolves:
        runs["under autocast "] = _table.under_autocast
    for name, run in runs.items():
        found = _table.outcome_of(case, run, device)
        if fault := _table.difference(found, expected, entry.tolerance):
            return name + fault
    return None


def _operator_rows(device: torch.device, only: Sequence[str]) -> Iterator[tuple[str, int, str]]:
    """Each entry of the table of operators, against the CPU."""
    for entry in _table.TABLE:
        if only and not any(entry.name.startswith(start) for start in only):
            continue
        faults = []
        cases = entry.cases()
        for case in cases:
            try:
                fault = _fault_of(entry, case, device, more=case is cases[0])
            except Exception as error:  # A driver raises all kinds of errors.
                fault = f"raises {error!r:.200}"
            if fault:
                faults.append(f"{case.label}: {fault}")
        yield entry.name, len(cases), " ".join("; ".join(faults).replace("|", "/").split()) or _FINE


def _tile_rows(device: torch.device, side: int) -> Iterator[tuple[str, str]]:
    """The table's inputs fit one tile. On these a near tie may fall otherwise, so means count."""
    f = torch.rand(2, 2, side, side) * 250
    layers = [
        nn.Dilation(2, 4, 3),
        nn.Erosion(2, 2, 2, stride=2, groups=1, M=math.inf),
        nn.Median(2, 2, 2),
        nn.TopHat(2, 2, 3),
        nn.Dilation(2, 2, 2, temperature=4.0),
    ]
    for layer in layers:
        with backend("reference"):
            expected = _step(layer, f, layer.weight)
        moved = copy.deepcopy(layer).to(device)
        pairs = zip(_step(moved, f.to(device), moved.weight), expected, strict=True)
        errors = [
            (ours.cpu() - theirs).abs().mean() / theirs.abs().mean() for ours, theirs in pairs
        ]
        worst = torch.stack(errors).max()
        yield repr(layer), _FINE if worst < 1e-2 else f"differs by {worst:.2%}"


def _milliseconds(call: Callable[[], Any], device: torch.device) -> str:
    times: list[float] = []
    seconds = 0 if device.type == "cpu" else _SECONDS
    try:
        while len(times) < 2 or sum(times[1:]) < seconds:
            start = time.perf_counter()
            call()
            getattr(torch, device.type).synchronize()
            times.append(time.perf_counter() - start)
    except torch.OutOfMemoryError:
        return "out of memory"
    return f"{1e3 * statistics.median(times[1:]):.3f}"


def _time_rows(device: torch.device, shape: Any, sides: Any) -> Iterator[tuple[Any, ...]]:
    f = torch.rand(shape, device=device) * 250
    has_kornia = importlib.util.find_spec("kornia")
    for side in sides:
        b = torch.rand(side, side, device=device)
        box = torch.ones(side, side, device=device)
        rivals: list[Any] = [
            functools.partial(F.dilation, b=b),
            functools.partial(F.dilation, b=b, M=math.inf),
            functools.partial(torch.max_pool2d, kernel_size=side, stride=1, padding=side // 2),
        ]
        if has_kornia:
            dilation = importlib.import_module("kornia.morphology").dilation
            rivals.append(functools.partial(dilation, kernel=box, structuring_element=b))
        for work, run in (("forward", lambda rival, f: rival(f)), ("with backward", _step)):
            times = [_milliseconds(functools.partial(run, rival, f), device) for rival in rivals]
            if not has_kornia:
                times.append("not installed")
            yield f"{side}x{side}", work, *times


def run(arguments: Namespace) -> int:
    for start in arguments.only:
        if not any(entry.name.startswith(start) for entry in _table.TABLE):
            raise ValueError(f"no operator's name starts with {start}; try labels or nn.TopHat")
    device = device_for(arguments.device)
    is_interpreted = device.type == "cpu"
    if is_interpreted and arguments.device != "cpu":
        raise ValueError("torch finds no GPU here")
    torch.manual_seed(0)
    if device.type == "cuda":
        torch.cuda.set_device(device.index or 0)
    with backend("triton" if is_interpreted else "auto"):
        has_triton = serving(torch.empty(0, device=device)) == "triton"
        rows = []
        print(f"## lmm-torch check-gpu\n\n{_machine(device)}")
        if has_triton:
            rows += _printed(("kernel", "type", "kind", "result"), _kernel_rows(device))
        else:
            print("\nTriton is not used on this device, so the operators run in plain torch.")
        # Convolutions in TensorFloat-32 would be no measure of our operators.
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            rows += _printed(
                ("operator", "cases", "result"), _operator_rows(device, arguments.only)
            )
        rows += _printed(("layer", "result"), _tile_rows(device, 6 if is_interpreted else 150))
        shape, sides = (_INTERPRETED, _SIDES[:1]) if is_interpreted else (_TIMED, _SIDES)
        print(f"\nMilliseconds for a dilation of {shape}; max_pool2d has no heights.")
        if is_interpreted:
            print("They come from Triton's interpreter, and say nothing of a GPU.")
        header = ("probe", "work", "logarithmic", "M=inf", "max_pool2d", "kornia")
        _printed(header, _time_rows(device, shape, sides))
    failures = sum(row[-1] != _FINE for row in rows)
    print(f"\n{len(rows) - failures} of {len(rows)} checks passed.")
    return int(failures > 0)
