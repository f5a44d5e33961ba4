"""The multiplicative law, against its definition and under a change of thickness."""

import math

import pytest
import torch
from support import close

from lmm_torch import functional as F
from lmm_torch import lip, nn, probes

LAW = {"law": "multiplicative"}
FILTERS = {
    F.dilation: nn.Dilation,
    F.erosion: nn.Erosion,
    F.opening: nn.Opening,
    F.median: nn.Median,
}
RESIDUES = {
    F.top_hat: nn.TopHat,
    F.bottom_hat: nn.BottomHat,
    F.gradient: nn.Gradient,
    F.asplund_distance: nn.AsplundDistance,
}


def operands():
    b = 0.5 + torch.rand(3, 3).double()
    b[0, 1] = 0
    return 1 + 200 * torch.rand(2, 1, 9, 11).double(), b


def test_terms_are_lip_multiples(backend):
    f, b = operands()
    light = 1 - f.unfold(2, 3, 1).unfold(3, 3, 1) / 256
    dilated = (256 * (1 - light ** b.flip(0, 1))).amax((4, 5))
    eroded = (256 * (1 - light ** (1 / b))).amin((4, 5))
    close(F.dilation(f, b, padding="valid", **LAW), dilated)
    close(F.erosion(f, b, padding="valid", **LAW), eroded)
    ratio = lip.xi(f) / lip.xi(F.opening(f, b, **LAW))
    close(F.top_hat(f, b, **LAW), 256 * (1 - 1 / ratio))


@pytest.mark.parametrize("operator", [*FILTERS, *RESIDUES])
@pytest.mark.parametrize("is_flat", [False, True])
def test_thickness_and_layers(operator, is_flat):
    f, b = operands()
    b = b > 0 if is_flat else b
    found = operator(f, b, **LAW)
    expected = lip.scale(found, 2.5) if operator in FILTERS else found
    close(operator(lip.scale(f, 2.5), b, **LAW), expected, 1e-8)
    border = {"padding_mode": "constant", "padding_value": 30.0, **LAW}
    layer = (FILTERS | RESIDUES)[operator].from_probe(b, **border).double()
    close(layer(f), operator(f, b, **border), 1e-8)
    close(layer(f), operator(f, layer.probe[0, 0], **border), 1e-8)


def test_white_gives_a_finite_residue_and_gradient():
    f = torch.tensor([[0.0, 0, 90, 0, 40, 50, 40]], requires_grad=True)
    layer = nn.TopHat.from_probe(probes.box([3]), **LAW)
    found = layer(f)
    assert found[0, :4].tolist() == [0, 0, 256, 0]
    grads = torch.autograd.grad(found.sum(), (f, layer.weight))
    assert all(grad.isfinite().all() for grad in grads)


def test_what_has_no_logarithm_is_refused():
    f, b = operands()
    with pytest.raises(ValueError, match="f must be at least 0"):
        F.top_hat(-f, b, **LAW)
    with pytest.raises(ValueError, match="factors"):
        F.dilation(f, -b, **LAW)
    with pytest.raises(ValueError, match="law must be"):
        nn.TopHat(1, 1, 3, law="linear", M=math.inf)
