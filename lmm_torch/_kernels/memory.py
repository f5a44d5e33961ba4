"""Allocate the kernels' results."""

import ctypes
import mmap
from collections.abc import Sequence

import torch
from torch import Tensor

# Blocks this large often go back to the system, and touching one again costs a fault per page.
_OFTEN_FRESH = 16 << 20
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", None)


def empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """``new_empty``, asking Linux for huge pages where the faults would outlast a small filter."""
    tensor = like.new_empty(shape, dtype=dtype)
    if tensor.nbytes >= _OFTEN_FRESH and _HUGE_PAGES is not None:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start = ctypes.c_void_p(tensor.data_ptr() + skipped)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(tensor.nbytes - skipped), _HUGE_PAGES)
    return tensor


def dense(tensor: Tensor) -> Tensor:
    """In the order and with the sign that its memory is read in."""
    is_ready = tensor.is_contiguous() and not tensor.is_neg()
    return tensor if is_ready else tensor.resolve_neg().contiguous()
