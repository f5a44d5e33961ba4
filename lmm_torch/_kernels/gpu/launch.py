"""Define a Triton kernel, and start it on a tensor's device and the current stream."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

IS_INTERPRETED = bool(triton.knobs.runtime.interpret)
# NaN cannot be such a constant, since Triton compares them to see whether they have changed.
INF = tl.constexpr(math.inf)
THREADS = 128
is_forced_wide = ContextVar("lmm_torch_wide", default=False)


@contextlib.contextmanager
def wide_offsets() -> Iterator[None]:
    """Take the kernels with 64-bit offsets whatever the size, so that small inputs can try them."""
    token = is_forced_wide.set(True)
    try:
        yield
    finally:
        is_forced_wide.reset(token)


def options(is_nvidia: bool) -> dict[str, Any]:
    # Without fused multiply-adds a term is rounded as the reference rounds it, so ties fall alike.
    common = {"num_warps": THREADS // 32, "enable_fp_fusion": False}
    return common | {"maxnreg": 64} if is_nvidia else common


def kernel(function: Callable[..., None]) -> Any:
    """Compile once per kind, whatever the sizes and the tensors' alignment."""
    parameters = inspect.signature(function).parameters.values()
    varying = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


def launch(function: Any, programs: int, device: torch.device, *args: Any, **kinds: Any) -> None:
    if not programs:
        return
    # The interpreter computes with NumPy, which warns of the infinities that are meant here.
    quiet = np.errstate(all="ignore") if IS_INTERPRETED else contextlib.nullcontext()
    with quiet, torch.cuda.device(device if device.type == "cuda" else -1):
        function[(programs,)](*args, **kinds, **options(torch.version.hip is None))
