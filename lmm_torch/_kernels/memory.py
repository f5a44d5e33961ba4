"""Allocate the kernels' results, and lay tensors out."""

import ctypes
import functools
import mmap
from collections.abc import Sequence

import torch
from torch import Tensor

from .dispatch import modes
from .dispatch.backends import Composite

# Blocks this large often go back to the system, and touching one again costs a fault per page.
_OFTEN_FRESH = 16 << 20
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", None)


def empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    return with_huge_pages(
        like.new_empty(shape) if dtype is None else like.new_empty(shape, dtype=dtype)
    )


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def with_huge_pages(tensor: Tensor) -> Tensor:
    """Ask Linux for those, where the faults in a new tensor take longer than a small filter."""
    if tensor.nbytes >= _OFTEN_FRESH and _HUGE_PAGES is not None:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start = ctypes.c_void_p(tensor.data_ptr() + skipped)
        _c_library().madvise(start, ctypes.c_size_t(tensor.nbytes - skipped), _HUGE_PAGES)
    return tensor


def dense(tensor: Tensor) -> Tensor:
    """In the order and with the sign that its memory is read in."""
    is_ready = tensor.is_contiguous() and not tensor.is_neg()
    return tensor if is_ready else tensor.resolve_neg().contiguous()


def widest_floats(device: torch.device) -> torch.dtype:
    """Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def is_channels_last(batch: Tensor) -> bool:
    return batch.dim() >= 4 and batch.shape[1] > 1 and batch.stride(1) == 1


@Composite
def with_channels_last(batch: Tensor) -> Tensor:
    if modes.is_eager(batch):
        # The other spelling gives a view, and an edit in place then slows the backward pass.
        layout = torch.channels_last if batch.dim() == 4 else torch.channels_last_3d
        return batch.contiguous(memory_format=layout)
    return batch.movedim(1, -1).contiguous().movedim(-1, 1)


def laid_out(batch: Tensor, channels_last: bool) -> Tensor:
    """Contiguous, or contiguous with its second axis last."""
    return with_channels_last(batch) if channels_last else batch.contiguous()
