"""Warnings for valid arguments that mean something else here than in other libraries."""

import inspect
import os
import warnings

import torch

from .._kernels.dispatch import modes

_OUR_FOLDERS = tuple(
    os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__)
)


class MorphologyWarning(UserWarning):
    """An argument is valid, but probably does not mean what was intended."""


def warn(message: str) -> None:
    """Point at the caller's own line, which Python then reports once."""
    if modes.is_traced():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_OUR_FOLDERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, MorphologyWarning, level)
