"""``--device``, and the C allocator, which a command may set and a library may not."""

import ctypes
import platform
import textwrap

import torch


def _best() -> str:
    if torch.cuda.is_available():
        return "cuda"
    try:
        # A virtual Mac offers a GPU on which nothing can be allocated.
        return torch.zeros(1, device="mps").device.type if torch.mps.is_available() else "cpu"
    except RuntimeError:
        return "cpu"


def device_for(name: str | None) -> torch.device:
    """By default a GPU, if there is one."""
    if name is None or name == "auto":
        name = _best()
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = textwrap.shorten(str(error).splitlines()[0], 160)
        raise ValueError(f"--device {name} cannot be used: {cause}") from error
    return device


_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """glibc unmaps each freed block above 32 MB, so a net faults on every page of every layer."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        if mallopt(_MMAP_THRESHOLD, 96 << 20):
            mallopt(_TRIM_THRESHOLD, 1 << 30)
