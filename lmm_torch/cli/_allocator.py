"""Settings of the C allocator, which a command may change and a library should not."""

import ctypes
import platform

_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """glibc unmaps each freed block above 32 MB, so a net faults on every page of every layer."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        if mallopt(_MMAP_THRESHOLD, 96 << 20):
            mallopt(_TRIM_THRESHOLD, 1 << 30)
