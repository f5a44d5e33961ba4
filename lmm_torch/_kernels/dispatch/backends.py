"""The registry that leads from a primitive to its kernel, and the choice of back end.

A primitive is a function in plain torch, which defines its result and serves any device. A back end
may register a kernel with the same signature. A kernel that has no quick way for some operands
passes them to the primitive's ``reference``.
"""

import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any, Generic, Literal, ParamSpec, TypeVar

from torch import Tensor

from . import modes

_NAMES = ("auto", "cpu", "reference", "triton")
chosen: ContextVar[str] = ContextVar("lmm_torch_backend", default="auto")


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose how operators are computed inside a ``with`` block, in the calling thread.

    Args:
        name: ``"auto"`` takes the Numba kernels for CPU tensors, the Triton kernels for CUDA and
            ROCm tensors, and plain torch for all others or where those fail. ``"reference"`` always
            takes plain torch. ``"cpu"`` and ``"triton"`` raise rather than fall back; the latter
            takes CPU tensors when ``TRITON_INTERPRET=1``.

    Examples:
        >>> with lmm_torch.backend("reference"):
        ...     F.dilation(torch.arange(3.0), probes.box([3]))
        tensor([1., 2., 2.])
    """
    if name not in _NAMES:
        raise ValueError(f"backend name must be one of {_NAMES}, got {name!r}")
    token = chosen.set(name)
    try:
        yield
    finally:
        chosen.reset(token)


@functools.cache
def _load(name: str) -> ModuleType | Exception:
    try:
        return importlib.import_module(f"..{name}", __package__)
    except Exception as error:  # A broken install of Numba or Triton raises all kinds of errors.
        return error


def _is_gpu(tensor: Tensor) -> bool:
    return tensor.is_cuda


def _cpu(insist: bool) -> str:
    if isinstance(cpu := _load("cpu"), ModuleType):
        return "cpu"
    if insist:
        raise RuntimeError(f'backend "cpu" needs Numba, which failed to load: {cpu}')
    warnings.warn(f"Numba failed to load ({cpu}); using the slow reference path", stacklevel=1)
    return "reference"


def _triton(tensor: Tensor, insist: bool) -> str:
    if isinstance(gpu := _load("gpu"), Exception):
        if insist:
            raise RuntimeError(f'backend "triton" needs Triton, which failed to load: {gpu}')
        if not isinstance(gpu, ModuleNotFoundError):
            warnings.warn(f"Triton failed to load ({gpu}); using the reference path", stacklevel=1)
        return "reference"
    if not (tensor.is_cuda or (tensor.is_cpu and gpu.IS_INTERPRETED)):
        raise RuntimeError(
            f'backend "triton" cannot run a tensor on {tensor.device}; it takes CUDA and ROCm '
            "tensors, and CPU ones if TRITON_INTERPRET=1 is set before its first use"
        )
    return "triton"


def serving(tensor: Tensor) -> str:
    """The back end that serves this tensor. It is loaded, and so has registered its kernels."""
    name = chosen.get()
    if name == "triton" or (name == "auto" and _is_gpu(tensor)):
        return _triton(tensor, name == "triton")
    if name != "reference" and tensor.is_cpu:
        return _cpu(name == "cpu")
    if name == "cpu":
        raise RuntimeError(f'backend "cpu" cannot run a tensor on {tensor.device}; use "auto"')
    return "reference"


def serving_the_host() -> str:
    """The same for work that goes through the CPU, whatever the device of its tensors."""
    name = chosen.get()
    return name if name == "reference" else _cpu(name == "cpu")


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def run_on(name: str, function: Callable[..., _Result], *args: Any) -> _Result:
    """For a backward pass, which may run outside the block that chose the back end."""
    token = chosen.set(name or chosen.get())
    try:
        return function(*args)
    finally:
        chosen.reset(token)


def first_tensor(arguments: Any) -> Tensor:
    while isinstance(arguments, tuple):
        arguments = arguments[0]
    return arguments


class Primitive(Generic[_Arguments, _Result]):
    """A decorator. The first argument, a tensor or a tuple that starts with one, has the device."""

    def __init__(self, reference: Callable[_Arguments, _Result]) -> None:
        self.reference = reference
        self.kernels: dict[str, Callable[_Arguments, _Result]] = {}

    def kernel(
        self, backend: Literal["cpu", "triton"]
    ) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
        """A decorator that registers a back end's kernel."""

        def register(kernel: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
            self.kernels[backend] = kernel
            return kernel

        return register

    def on(self, backend: str) -> Callable[_Arguments, _Result]:
        return self.kernels.get(backend, self.reference)

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return self.kernels.get(serving(first_tensor(args)), self.reference)(*args, **kwargs)


class Composite(Primitive[_Arguments, _Result]):
    """A primitive whose reference can be compiled, exported and transformed, and then runs instead.

    Its kernels see ordinary tensors only, and supply their own gradients.
    """

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        tensors = [each for each in args if isinstance(each, Tensor)]
        if modes.is_eager(*tensors):
            return self.on(serving(tensors[0]))(*args, **kwargs)
        return self.reference(*args, **kwargs)
