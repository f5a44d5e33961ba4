"""Contests for the connected operators, on a megapixel photograph and on a 128-cubed volume."""

import functools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import skimage.data
import skimage.morphology as sk
import torch
from scipy import ndimage
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import lip, nn, probes

from .contests import Call, Contest
from .side_paths import spiral

H = 20
AREA = 100


@functools.cache
def scenes() -> dict[str, Tensor]:
    """A retina, and smooth noise in place of a scan. Both have 8-bit levels."""
    retina = torch.from_numpy(skimage.data.retina()[200:1200, 200:1200]).permute(2, 0, 1)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128,) * 3), 2)
    volume = torch.from_numpy(128 + 30 * noise / noise.std()).float().clamp(0, 255)
    return {"photograph": lip.luminance(lip.from_image(retina)).round(), "volume": volume.round()}


def mask_of(f: Tensor) -> Tensor:
    """What is darker than its surroundings: on the retina, vessels and specks."""
    return f > torch.from_numpy(ndimage.uniform_filter(f.numpy(), 25)) + 1


def _corner(axes: int) -> tuple[Tensor, Tensor]:
    hit, miss = torch.zeros(2, *(3,) * axes, dtype=torch.bool)
    hit[(slice(1, None),) * axes] = True
    miss[(0,) * axes] = True
    return hit, miss


# Whether each takes the mask, and our call on that and a full footprint.
OURS: dict[str, tuple[bool, Callable[..., Tensor]]] = {
    "fill_holes, mask": (True, F.fill_holes),
    "fill_holes, grey": (False, F.fill_holes),
    "h_dome": (False, lambda f, box: F.h_dome(f, H, box, math.inf)),
    "regional_maxima": (False, F.regional_maxima),
    "area_opening": (False, lambda f, box: F.area_opening(f, AREA, box)),
    "label": (True, F.label),
    "distance_transform": (True, lambda mask, box: F.distance_transform(mask, (1,) * box.dim())),
    "hit_or_miss": (True, lambda mask, box: F.hit_or_miss(mask, *_corner(box.dim()))),
    "laplacian": (False, lambda f, box: F.laplacian(f, box, M=math.inf)),
}


def _from_the_border(f: Any) -> Any:
    marker = f.copy()
    marker[(slice(1, -1),) * f.ndim] = f.max()
    return marker


def _scipy(name: str, x: Any, box: Any) -> Any:
    return {
        "fill_holes, mask": lambda: ndimage.binary_fill_holes(x, box),
        "fill_holes, grey": lambda: sk.reconstruction(_from_the_border(x), x, "erosion"),
        "h_dome": lambda: x - sk.reconstruction(x - H, x),
        "regional_maxima": lambda: sk.local_maxima(x),
        "area_opening": lambda: sk.area_opening(x, AREA, x.ndim),
        "label": lambda: ndimage.label(x, box)[0],
        "distance_transform": lambda: ndimage.distance_transform_edt(x),
        "hit_or_miss": lambda: ndimage.binary_hit_or_miss(x, *(p.numpy() for p in _corner(x.ndim))),
        "laplacian": lambda: ndimage.morphological_laplace(x, 3, mode="nearest"),
    }[name]()


def _diplib(name: str, x: Any) -> Call:
    import diplib as dip

    dip.SetNumberOfThreads(torch.get_num_threads())
    image = dip.Image(x, None)
    full = x.ndim
    box = dip.SE(3, "rectangular")
    hit, miss = (dip.SE(dip.Image(p.numpy(), None)) for p in _corner(full))
    return {
        "fill_holes, mask": lambda: dip.FillHoles(image, full),
        "fill_holes, grey": lambda: dip.MorphologicalReconstruction(
            dip.Image(_from_the_border(x), None), image, full, "erosion"
        ),
        "h_dome": lambda: image - dip.HMaxima(image, H, full),
        "regional_maxima": lambda: dip.Maxima(image, full, "binary"),
        "area_opening": lambda: dip.AreaOpening(image, None, AREA, full),
        "label": lambda: dip.Label(image, full),
        "distance_transform": lambda: dip.EuclideanDistanceTransform(image, "object", "separable"),
        "hit_or_miss": lambda: dip.HitAndMiss(image, hit, miss),
        "laplacian": lambda: dip.MorphologicalLaplace(image, box),
    }[name]


def against(name: str, diplib: bool) -> Iterator[Contest]:
    takes_mask, ours = OURS[name]
    for case, f in scenes().items():
        x = mask_of(f) if takes_mask else f
        box = probes.box((3,) * f.dim())
        if not diplib:
            yield Contest(
                case, partial(ours, x, box), {"": partial(_scipy, name, x.numpy(), box.numpy())}
            )
            continue
        # DIPlib numbers components otherwise, has another border rule, and halves Laplacians.
        oracle = (
            partial(_scipy, name, x.numpy(), box.numpy())
            if name in ("label", "hit_or_miss", "laplacian")
            else None
        )
        yield Contest(case, partial(ours, x, box), {"": _diplib(name, x.numpy())}, None, oracle)


def cldice_step(loss: Callable[..., Tensor], f: Tensor) -> Call:
    target = mask_of(f)[None, None].float()
    noise = torch.rand(target.shape, generator=torch.Generator().manual_seed(0))
    given = (0.6 * target + 0.4 * noise).requires_grad_()

    def step() -> Any:
        value = loss(given, target)
        return value.detach(), *torch.autograd.grad(value, given)

    return step


def cldice_losses() -> dict[str, Any]:
    from monai.losses import SoftclDiceLoss

    return {"ours": nn.CLDiceLoss(10), "MONAI": SoftclDiceLoss(10)}


def cldice() -> Iterator[Contest]:
    for case, f in scenes().items():
        ours, theirs = (cldice_step(loss, f) for loss in cldice_losses().values())
        yield Contest(case, ours, {"": theirs})


def growth() -> Iterator[tuple[str, list[Call]]]:
    """Each operator on about a third of a megapixel, and on ten times that."""
    photograph = scenes()["photograph"][:584, :584]
    kinds = {
        "photograph": [photograph, photograph.repeat(4, 4)[:1847, :1847].contiguous()],
        "spiral": [255 - 255 * spiral(side)[1] for side in (584, 1847)],
    }
    for name, (takes_mask, ours) in OURS.items():
        for kind, pair in kinds.items():
            inputs = [mask_of(f) if takes_mask else f for f in pair]
            yield f"{name}, {kind}", [partial(ours, x, probes.box(3)) for x in inputs]
