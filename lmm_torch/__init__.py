"""Differentiable logarithmic mathematical morphology for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    from . import functional, lip, nn, probes
    from ._checks.arguments import strict_checks
    from ._checks.warnings import MorphologyWarning
    from ._kernels.dispatch.backends import backend

__version__ = "0.4.0"
__all__ = ["MorphologyWarning", "backend", "functional", "lip", "nn", "probes", "strict_checks"]

_MODULES = {
    "data",
    "functional",
    "light",
    "lip",
    "models",
    "nn",
    "plot",
    "probes",
    "segmentation",
    "training",
    "vessels",
}
_HOMES = {
    "MorphologyWarning": "_checks.warnings",
    "backend": "_kernels.dispatch.backends",
    "strict_checks": "_checks.arguments",
}


def __getattr__(name: str) -> Any:
    # Everything waits until it is asked for, so that the command's help need not load torch.
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# Importing this package is all that an exported program needs to find our operators.
wrapt.register_post_import_hook(lambda _: importlib.import_module("._kernels", __name__), "torch")
