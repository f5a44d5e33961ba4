"""Every function, layer and loss takes the tensors that loaders and image libraries hand out."""

import pytest
import torch
from monai.data import MetaTensor
from support import close
from torchvision import tv_tensors

from lmm_torch import functional as F
from lmm_torch import labels, light, lip, metrics, nn, probes, segmentation

BOX = probes.box(3)
HILL = probes.paraboloid(1)
GREY = {
    "alternating_sequential_filter": ([HILL],),
    "bump_detector": (HILL, HILL, HILL),
    "multiplicative_asplund_distance": (BOX,),
    "opening_difference": (HILL, BOX),
    "quantile": (HILL, 0.3),
    "smooth_morphology": (HILL, 0.1),
}
GREY |= dict.fromkeys(["rank_max", "rank_min"], (HILL, 2))
GREY |= dict.fromkeys(["fill_holes", "regional_maxima", "regional_minima"], ())
BY_A_NUMBER = ("area_", "h_", "parabolic_", "path_")
MASKS = dict.fromkeys(["label", "distance_transform", "signed_distance", "thin"], ())
MASKS |= {"hit_or_miss": (probes.line(3), ~BOX), "skeleton": (2,)}


def call_of(name):
    """It takes grey levels and a mask."""
    function = getattr(F, name)
    if name in MASKS:
        return lambda f, m: function(m, *MASKS[name])
    if name.endswith("_loss"):
        return lambda f, m: function(f / 255, m.float())
    if name in ("asplund_metric", "reconstruction"):
        return lambda f, m: function(f * m, f)
    if name == "geodesic_distance":
        return lambda f, m: function(f, m)
    if name == "watershed":
        return lambda f, m: function(f, (f > 200).long(), m)
    rest = GREY.get(name, (3,) if name.startswith(BY_A_NUMBER) else (HILL,))
    return lambda f, m: function(f, *rest)


def layer_of(kind):
    layer = kind(2) if kind in (nn.HDome, nn.HBasin, nn.Parabolic) else kind(2, 2, 3)
    return lambda f, m: layer(f)


LAYERS = [getattr(nn, name) for name in nn.__all__]
LAYERS = [kind for kind in LAYERS if hasattr(kind, "_operator")] + [nn.Parabolic]
DENSE = nn.MaxPlus(10, 3)
LIFT = torch.nn.Sequential(nn.Lift(2, 2, 3), nn.OrientedDilation(2, 3), nn.OrientationPool())
CALLS = {name: call_of(name) for name in F.__all__}
CALLS |= {kind.__name__: layer_of(kind) for kind in LAYERS}
CALLS |= {
    "MaxPlus": lambda f, m: DENSE(f),
    "ToLIP": lambda f, m: nn.FromLIP()(nn.ToLIP()(f / 255)),
    "lip": lambda f, m: lip.subtract(lip.scale(f, 2), lip.add(f, 3)),
    "masks": lambda f, m: F.opening(m, BOX) ^ F.median(m, BOX) ^ F.dilation(m, probes.disc(3)),
    "mask filters": lambda f, m: F.fill_holes(m) ^ F.area_closing(m, 3) ^ F.path_opening(m, 3),
    "mask residues": lambda f, m: F.gradient(m, BOX) ^ F.regional_maxima(m),
    "bytes": lambda f, m: F.erosion(f.byte(), BOX, dtype=torch.uint8),
    "thin in 3-D": lambda f, m: F.thin(m, 3),
    "clean": lambda f, m: segmentation.clean(m, 3, 2) + segmentation.split(m),
    "labels": lambda f, m: labels.expand(m) ^ labels.keep_largest(m) ^ labels.fill_holes(m),
    "metrics": lambda f, m: metrics.surface_dice(m, ~m, 2, dims=2),
    "Lift": lambda f, m: LIFT(f),
    "measure": lambda f, m: torch.tensor(segmentation.measure(m[0, 0])),
    "Denoise": lambda f, m: light.Denoise()(f / 255),
    "Deshadow": lambda f, m: light.Deshadow()(f / 255),
    "Relight": lambda f, m: light.Relight(2, local=True)(f / 255, m[:, 0]),
    "InvariantStem": lambda f, m: light.InvariantStem(2, learnable=False)(f / 255),
    "ContrastStem": lambda f, m: light.ContrastStem(2)(f / 255),
}


def true_as_255(tensor):
    """As Pillow makes the bools of a 1-bit file."""
    return (tensor.byte() * 255).view(torch.bool) if tensor.dtype == torch.bool else tensor


@pytest.mark.slow
@pytest.mark.parametrize("kind", [MetaTensor, tv_tensors.Image, true_as_255])
@pytest.mark.parametrize("name", CALLS)
def test_it_gives_the_result_of_plain_tensors(name, kind):
    f = (250 * torch.rand(2, 2, 9, 10)).requires_grad_()
    mask = torch.rand(f.shape) > 0.35
    expected = CALLS[name](f, mask)
    found = CALLS[name](kind(f), kind(mask))
    close(found.as_subclass(torch.Tensor).double(), expected.double(), 1e-5)
    if expected.requires_grad:
        (gradient,) = torch.autograd.grad(found.sum(), f)
        close(gradient, torch.autograd.grad(expected.sum(), f)[0], 1e-5)
