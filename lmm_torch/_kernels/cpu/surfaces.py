"""The primitives on contours, by the compiled functions of ``connected/contours.py``."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._operands import Steps
from .. import surfaces
from ..connected import contours
from .launch import compiled


@surfaces.find_contours.kernel("cpu")
def find_contours(y: Tensor, spatial: tuple[bool, ...], classes: int) -> surfaces.Contours:
    pixels = y.contiguous().numpy()
    # On noise every pixel is a point, and three int32 would be twelve times a mask.
    like = np.empty(0, np.int16 if max(y.shape) < 2**15 else np.int32)
    points, starts = compiled(contours.find)(
        pixels, np.array(spatial), classes, surfaces.VOID, like
    )
    return torch.from_numpy(points), starts.tolist()


@surfaces.to_nearest.kernel("cpu")
def to_nearest(points: Tensor, targets: Tensor, steps: Steps, scratch: Tensor) -> Tensor:
    found = scratch.new_full((len(points),), math.inf)
    arrays = (points.numpy(), targets.numpy(), np.array(steps), scratch.numpy(), found.numpy())
    if compiled(contours.search)(*arrays):
        return found
    # The search gives up where a whole distance transform is quicker.
    return surfaces.to_nearest.reference(points, targets, steps, scratch)
