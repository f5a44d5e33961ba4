"""A hat's last step and its slopes, in one launch."""

import torch
import triton.language as tl
from torch import Tensor

from ..memory import dense
from ..window import ceil_div
from . import launch
from .launch import THREADS, kernel
from .tiles import Number


@kernel
def _lost_light(
    darker: tl.tensor,
    brighter: tl.tensor,
    values: tl.tensor,
    slopes: tl.tensor,
    count: Number,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = at < count
    low = tl.load(darker + at, mask=live, other=0.0)
    high = tl.load(brighter + at, mask=live, other=0.0)
    black = tl.full((), M, values.dtype.element_ty)
    is_level = low >= high
    kept = black * tl.exp(tl.where(is_level, 0.0, low - high))
    slope = tl.where(is_level, 0.0, kept)
    tl.store(values + at, black - kept, mask=live)
    tl.store(slopes + at, -slope, mask=live)
    tl.store(slopes + count + at, slope, mask=live)


def lost_light(darker: Tensor, brighter: Tensor, M: float) -> tuple[Tensor, Tensor]:
    values = torch.empty_like(darker, memory_format=torch.contiguous_format)
    slopes = darker.new_empty((2, *darker.shape))
    count = darker.numel()
    arguments = (dense(darker), dense(brighter), values, slopes, count)
    programs = ceil_div(count, THREADS)
    launch.launch(_lost_light, programs, darker.device, *arguments, M=float(M), BLOCK=THREADS)
    return values, slopes
