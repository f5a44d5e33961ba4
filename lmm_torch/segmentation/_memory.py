"""Keep a large picture's memory from growing tile by tile."""

import ctypes
import platform


def release_freed_memory() -> None:
    """glibc holds on to what one tile has freed, though a tile of another shape cannot use it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
