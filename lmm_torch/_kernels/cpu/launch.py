"""Compile a worker, and run it on torch's threads.

A worker is a serial C function of one job record. Every thread runs it, and takes tasks
until none is left. Numba's own ``parallel=True`` would kill forked processes.
"""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import sys
import threading
import types
from collections.abc import Callable
from concurrent import futures
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import caching, event
from numba.extending import register_jitable
from torch import Tensor

from ..connected import launch as host

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

REGISTER_BYTES = 64 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 32
LOADS_UNDER_MASKS = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
_NUMBERS = frozenset({bool, int, float})
_log = logging.getLogger("lmm_torch")

# A component of a worker. It is inlined, so constant arguments cost nothing.
INLINE = {"forceinline": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
inlined: Callable[[Callable[..., Any]], Any] = register_jitable(**INLINE)


def inlined_as(name: str, closure: Callable[..., Any]) -> Any:
    """``inlined`` for a function that is made at run time, which gets a name in its module.

    Numba's cache key holds a pickle of what a worker closes over. A function that cannot be
    pickled by name gives other bytes in every process, and so would be compiled in each.
    """
    closure.__qualname__ = name
    setattr(sys.modules[closure.__module__], name, closure)
    return inlined(closure)


@functools.cache
def _source_digest() -> str:
    # Numba's cache watches only the file that defines a function, not the files that it calls.
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


@functools.cache
def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


class _Notice(event.Listener):
    """Says that a pause is a compilation. Loading from the cache runs no pass."""

    is_given = False

    def on_start(self, _: Any) -> None:
        if not _Notice.is_given:
            _Notice.is_given = True
            _log.info(
                "Compiling CPU kernels; this takes a few seconds, and is kept for later runs."
            )

    def on_end(self, _: Any) -> None:
        pass


def compile_worker(worker: Callable[[Any], None], job: Any, variant: str) -> Any:
    """Compile, or load from the disk cache. Each variant gets its own symbol and cache file."""
    worker.__qualname__ = f"{variant}_{REGISTER_BYTES}_{_source_digest()}"
    signature = numba.void(numba.from_dtype(np.dtype(job)))  # Records are passed by address.
    build = functools.partial(numba.cfunc, signature, error_model="numpy", _nrt=False)
    return _from_cache(build, worker)


def _from_cache(build: Callable[..., Any], function: Callable[..., Any]) -> Any:
    with event.install_listener("numba:run_pass", _Notice()):
        try:
            return build(cache=True)(function)
        except numba.core.errors.NumbaError:
            raise
        except Exception:  # A damaged file raises all kinds of errors.
            try:
                caching.FunctionCache(function).flush()
                return build(cache=True)(function)
            except (RuntimeError, OSError):
                # Neither the package's folder nor the user's cache folder can be written.
                return build(cache=False)(function)


@functools.cache
def compiled_for(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    return _from_cache(
        functools.partial(numba.njit, signature, nogil=True, error_model="numpy"), function
    )


def _kind_of(value: Any) -> Any:
    """A key for its type. Hashing what ``numba.typeof`` gives takes longer than a small kernel."""
    kind = type(value)
    if kind is np.ndarray and value.flags.carray:
        return value.dtype, value.ndim
    return kind if kind in _NUMBERS else numba.typeof(value)


@host.compiled.kernel("cpu")
@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A serial function of arrays, which calls none of ours, compiled for what it is given."""
    variants: dict[Any, Any] = {}

    def call(*given: Any) -> Any:
        kinds = tuple(map(_kind_of, given))
        variant = variants.get(kinds)
        if variant is None:
            variant = variants[kinds] = compiled_for(function, tuple(map(numba.typeof, given)))
        return variant(*given)

    return call


def _find_openmp() -> Any:
    """``GOMP_parallel`` and the address of ``omp_get_thread_num``, if torch has loaded them.

    After a torch operation its workers spin for a while, so a pool of ours would compete with them.
    """
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        runtime = ctypes.CDLL(torch._C.__file__)
        numbering = ctypes.cast(runtime.omp_get_thread_num, ctypes.c_void_p).value
        parallel = runtime.GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel, numbering


_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# A job's counters are a ticket, the threads that have arrived, their number, and the address
# of ``omp_get_thread_num`` or 0. Then each thread's share has one, in a cache line of its own.
THREAD_COUNT, NUMBERING = 2, 3
FIRST_SHARE = WORDS_PER_SHARE = 8
_openmp = _find_openmp()
_pools = threading.local()
_callable = functools.lru_cache(maxsize=256)(_Worker)
_SLICES_PER_THREAD = 4
_KEPT_SCRATCH = 1 << 18


def _forget_threads() -> None:
    # A forked child has none of its parent's threads, and OpenMP would wait for them for ever.
    global _openmp, _pools
    _openmp, _pools = None, threading.local()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def run(worker: Any, job: Any, threads: int) -> None:
    """Run a worker on ``threads`` threads with the GIL released, and wait for all of them."""
    counters = (ctypes.c_int64 * (FIRST_SHARE + WORDS_PER_SHARE * threads))()
    counters[THREAD_COUNT] = threads
    job.counters = ctypes.addressof(counters)
    address = ctypes.addressof(job)
    if threads > 1 and _openmp is not None:
        parallel, counters[NUMBERING] = _openmp
        parallel(worker.address, address, threads, 0)
        return
    call = _callable(worker.address)
    if threads == 1:
        call(address)
        return
    helpers = []
    # Once the main thread has ended no pool starts work, and this thread then takes every task.
    with contextlib.suppress(RuntimeError):
        if not hasattr(_pools, "pool"):
            _pools.pool = futures.ThreadPoolExecutor(os.cpu_count(), "lmm_torch")
        for _ in range(threads - 1):
            helpers.append(_pools.pool.submit(call, address))
    try:
        call(address)
    finally:
        for helper in helpers:
            helper.result()


def scratch_of(size: int) -> tuple[Tensor, int]:
    """So many bytes for one call, and their address. Each thread keeps a small block for reuse."""
    if size > _KEPT_SCRATCH:
        block = torch.empty(size, dtype=torch.uint8, device="cpu")
        return block, block.data_ptr()
    if not hasattr(_pools, "scratch"):
        block = torch.empty(_KEPT_SCRATCH, dtype=torch.uint8, device="cpu")
        _pools.scratch = block, block.data_ptr()
    return _pools.scratch


@host.in_parallel.kernel("cpu")
def in_parallel(work: Callable[[slice], None], count: int, threads: int) -> None:
    """Share ``range(count)`` out in slices. ``work`` should spend its time without the GIL."""
    step = max(count // (_SLICES_PER_THREAD * threads), 1)
    starts = iter(range(0, count, step))
    errors = []

    def take_slices(_: Any) -> None:
        try:
            for start in starts:
                work(slice(start, start + step))
        except BaseException as error:  # ctypes would only print it.
            errors.append(error)

    callback = _Worker(take_slices)
    worker = types.SimpleNamespace(address=ctypes.cast(callback, ctypes.c_void_p).value)
    run(worker, _NoJob(), threads)
    if errors:
        raise errors[0]


def job_type(integers: str, triples: str, reals: str = "") -> Any:
    """A C struct for Python to fill and workers to read. Pointers travel as integers."""
    fields: list[tuple[str, Any]] = [("counters", ctypes.c_int64)]
    fields += [(name, ctypes.c_int64) for name in integers.split()]
    fields += [(f"{name}_{axis}", ctypes.c_int64) for name in triples.split() for axis in "zyx"]
    fields += [(name, ctypes.c_double) for name in reals.split()]
    return type("Job", (ctypes.Structure,), {"_fields_": fields})


def per_axis(**triples: Any) -> dict[str, int]:
    """Spell triples as the fields that ``job_type`` gave them."""
    return {
        f"{name}_{axis}": value
        for name, triple in triples.items()
        for axis, value in zip("zyx", triple, strict=True)
    }


_NoJob = job_type("", "")
