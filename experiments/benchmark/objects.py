"""Contests on measuring objects and branches, and on the targets for objects that touch."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import skimage
import torch
from scipy import ndimage
from torch import Tensor

from lmm_torch import labels

from .contests import Contest
from .scores import cells, masks, objects

_INTENSITIES = ("intensity_mean", "intensity_min", "intensity_max", "intensity_std")


def _maps(nuclei: Path | None) -> dict[str, Tensor]:
    return objects(nuclei) | {"300 discs": cells((1024, 1024), 300, 16)}


def branches(*roots: Path | None) -> Iterator[Contest]:
    """skan counts every spur and every fork's pixel, so only the tests check ours."""
    import skan

    def ours(mask: Tensor) -> Tensor:
        return labels.branches(mask, dims=mask.dim())["length"]

    def theirs(mask: Any) -> Any:
        return skan.summarize(skan.Skeleton(skimage.morphology.skeletonize(mask)), separator="_")

    for name, (_, mask) in masks(*roots).items():
        theirs(mask.numpy())  # It compiles.
        call = partial(ours, mask)
        yield Contest(name, call, {"": partial(theirs, mask.numpy())}, call, call)


def regions(nuclei: Path | None) -> Iterator[Contest]:
    """scikit-image has no perimeter and no orientation in a volume."""
    for name, y in _maps(nuclei).items():
        image = torch.rand(y.shape)
        shared = ["area", "centroid", "bbox", *_INTENSITIES, "euler_number"]
        shared += ["perimeter", "orientation"] if y.dim() == 2 else []
        properties = [*shared, "axis_major_length", "axis_minor_length"]

        def ours(y: Tensor = y, image: Tensor = image, shared: list[str] = shared) -> Tensor:
            table = labels.regions(y, image=image, columns=[*shared, "axis_lengths"], dims=y.dim())
            return table["axis_lengths"][:, 0]

        def theirs(*given: Any) -> Any:
            return skimage.measure.regionprops_table(*given)["axis_major_length"]

        yield Contest(name, ours, {"": partial(theirs, y.numpy(), image.numpy(), properties)})


def distance(nuclei: Path | None) -> Iterator[Contest]:
    import edt

    for name, y in _maps(nuclei).items():
        peers = {
            str(n): partial(edt.edt, y.numpy(), parallel=n) for n in (1, torch.get_num_threads())
        }
        yield Contest(name, partial(labels.distance, y, dims=y.dim()), peers)


def gap_weights() -> Iterator[Contest]:
    def theirs(y: Any) -> Any:
        first = second = np.full(y.shape, np.inf)
        for number in range(1, y.max() + 1):
            far = ndimage.distance_transform_edt(y != number)
            first, second = np.minimum(first, far), np.minimum(second, np.maximum(first, far))
        return np.exp(-((first + second) ** 2) / 50) * (y == 0)

    y = cells((512, 512), 300, 10)
    yield Contest("300 discs", partial(labels.gap_weights, y), {"": partial(theirs, y.numpy())})
