"""Contests on 8-bit pictures and masks, against the libraries that most people use for those."""

import functools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import skimage
import torch
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import probes

from .connected import mask_of, scenes
from .contests import Call, Contest


@functools.cache
def photographs() -> dict[str, Tensor]:
    small = scenes()["photograph"]
    return {"1 MP": small.byte(), "10 MP": small.repeat(4, 4)[:3162, :3162].byte()}


def _as(f: Tensor, dtype: torch.dtype) -> tuple[Tensor, Any]:
    """For us, and for OpenCV, which takes a mask as bytes."""
    if dtype == torch.bool:
        return f > 128, (f > 128).byte().numpy()
    return f.to(dtype), f.to(dtype).numpy()


def flat(b: Tensor) -> Iterator[Contest]:
    import cv2

    cv2.setNumThreads(torch.get_num_threads())
    operators = {
        F.dilation: cv2.MORPH_DILATE,
        F.erosion: cv2.MORPH_ERODE,
        F.opening: cv2.MORPH_OPEN,
    }
    for size, photograph in photographs().items():
        for dtype in (torch.uint8, torch.uint16, torch.bool):
            f, pixels = _as(photograph, dtype)
            for operator, code in operators.items():
                ours = partial(operator, f, b, dtype=dtype, M=math.inf)
                theirs = partial(cv2.morphologyEx, pixels, code, b.byte().numpy())
                yield Contest(f"{size}, {dtype}, {operator.__name__}", ours, {"": theirs})


def median(side: int) -> Iterator[Contest]:
    import cv2

    for size, f in photographs().items():
        ours = partial(F.median, f, probes.box(side), dtype=torch.uint8, padding_mode="replicate")
        theirs = partial(cv2.medianBlur, f.numpy(), side)
        yield Contest(size, ours, {"": theirs})


def _unchecked(case: str, ours: Call, theirs: dict[str, Call]) -> Contest:
    """The peers treat ties or the border otherwise, so only the tests check these."""
    return Contest(case, ours, theirs, ours, ours)


def paraboloid() -> Iterator[Contest]:
    import diplib as dip

    for size, photograph in photographs().items():
        f = photograph.float()
        for width in (3.0, 30.0):
            ours = partial(F.parabolic_opening, f, width, M=math.inf)
            theirs = partial(dip.Opening, f.numpy(), dip.SE([width, width], "parabolic"))
            yield _unchecked(f"{size}, width {width:g}", ours, {"": theirs})


def asplund() -> Iterator[Contest]:
    """Against no tolerance: a cut of the photograph in it, and noise under a probe of noise."""
    photograph = photographs()["1 MP"].float()
    cases = {
        "photograph": (photograph, photograph[500:531, 300:331]),
        "noise": (250 * torch.rand(1000, 1000), 250 * torch.rand(31, 31)),
    }
    for case, (f, b) in cases.items():
        strict = partial(F.asplund_distance, f, b)
        yield _unchecked(case, partial(strict, tolerance=0.95), {"": strict})


def shapes(name: str) -> Iterator[Contest]:
    for size, f in photographs().items():
        yield _shape_contest(name, size, f)


def _shape_contest(name: str, size: str, f: Tensor) -> Contest:
    import diplib as dip

    pixels = f.numpy()
    mask = mask_of(f.float())
    markers = F.label(F.h_minima(f, 3, M=math.inf))
    seeds = markers.numpy().astype(np.uint32)
    ours = {
        "watershed": partial(F.watershed, f, markers),
        "thin": partial(F.thin, mask),
        "h_maxima": partial(F.h_maxima, f, 10, M=math.inf),
        "path_opening": partial(F.path_opening, f, 20),
    }
    theirs: dict[str, dict[str, Call]] = {
        "watershed": {
            "DIPlib": partial(dip.SeededWatershed, pixels, seeds, connectivity=2, maxDepth=-1),
            "scikit-image": partial(skimage.segmentation.watershed, pixels, seeds, 2),
        },
        "thin": {
            "DIPlib": partial(dip.EuclideanSkeleton, mask.numpy()),
            "scikit-image": partial(skimage.morphology.skeletonize, mask.numpy()),
        },
        "h_maxima": {
            "DIPlib": lambda: dip.Maxima(dip.HMaxima(pixels, 10, 2), 2),
            "scikit-image": partial(skimage.morphology.h_maxima, pixels, 10),
        },
        "path_opening": {"DIPlib": partial(dip.PathOpening, pixels, length=20)},
    }
    return _unchecked(size, ours[name], theirs[name])
