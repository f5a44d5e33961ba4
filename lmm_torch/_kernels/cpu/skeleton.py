"""The soft skeleton and its gradient, by the compiled function of ``connected/skeleton.py``."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import soft_skeleton
from ..connected import skeleton
from ..connected.launch import share
from ..memory import empty
from .launch import compiled


def _peeled(
    level: Tensor, counts: Tensor | None, steps: int, weights: Tensor | None = None
) -> list[Tensor]:
    """One minus the soft skeleton of ``(N, *size)``, and the last level. They hold no NaN.

    With ``weights``, which are as in ``skeleton.peel``, it gives the image's gradient instead.
    """
    size = tuple(length + 2 for length in level.shape[1:])
    inner = (slice(1, -1),) * len(size)
    around = np.indices((3,) * len(size)).reshape(len(size), -1).T - 1
    offsets = around @ [math.prod(size[axis + 1 :]) for axis in range(len(size))]
    cross, rows = offsets[np.abs(around).sum(1) <= 1], offsets[around[:, -1] == 0]
    images = level.numpy(force=True)
    results = [empty(level, level.shape) for _ in range(2 if weights is None else 1)]

    def work(part: slice) -> None:
        kinds = np.full(size, skeleton.MARGIN, np.uint8)
        own, rest = np.zeros((2, *size), images.dtype)
        flow = np.zeros(0 if weights is None else size, images.dtype)
        for n in range(len(images))[part]:
            kinds[inner] = skeleton.COUNTS if counts is None else counts[n].numpy() == 0
            own[inner] = images[n]
            rest[inner] = 1 if weights is None else weights[n].numpy()
            flow[...] = 0
            flat = [each.reshape(-1) for each in (own, kinds, rest, flow)]
            compiled(skeleton.peel)(*flat[:2], cross, rows, steps, *flat[2:])
            if counts is not None:
                own[kinds == skeleton.IGNORED] = 0
            for result, found in zip(results, [flow] if flow.size else [rest, own], strict=True):
                result[n].numpy()[...] = found[inner]

    share(work, len(images), level.numel() * steps * 8)
    return results


def _suits(level: Tensor) -> bool:
    return 0 < level.numel() < len(level) * 2**29 and not level.sum().isnan()


@soft_skeleton.peel.kernel("cpu")
def peel(level: Tensor, counts: Tensor | None, steps: int) -> tuple[Tensor, Tensor]:
    if not _suits(level):
        return soft_skeleton.peel.reference(level, counts, steps)
    rest, core = _peeled(level, counts, steps)
    return rest, core


@soft_skeleton.peel_backward.kernel("cpu")
def peel_backward(
    first: Tensor, rest: Tensor, grad: Tensor, counts: Tensor | None, steps: int
) -> Tensor:
    if not _suits(first):
        return soft_skeleton.peel_backward.reference(first, rest, grad, counts, steps)
    return _peeled(first, counts, steps, torch.where(rest == 0, 1, rest).mul_(grad))[0]
