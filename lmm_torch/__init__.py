"""Differentiable logarithmic mathematical morphology for PyTorch."""

import importlib

import lazy_loader
import wrapt

__version__ = "0.6.0"

# Everything waits until it is asked for, so that the command's help need not load torch.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["MorphologyWarning", "backend", "functional", "lip", "nn", "probes", "strict_checks"]

# Importing this package is all that an exported program needs to find our operators.
wrapt.register_post_import_hook(lambda _: importlib.import_module("._kernels", __name__), "torch")
