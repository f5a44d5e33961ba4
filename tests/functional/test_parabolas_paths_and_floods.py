"""Parabolas, paths, h-extrema, the watershed and thinning, against naive loops and scikit-image."""

import itertools
from fractions import Fraction

import numpy as np
import onnxruntime
import pytest
import skimage
import torch
from scipy import ndimage
from support import INF, close, image

from lmm_torch import functional as F
from lmm_torch import lip, nn, probes

sizes = pytest.mark.parametrize("size", [(17,), (6, 9), (4, 3, 5)], ids=len)


@sizes
@pytest.mark.parametrize("M", [256, INF])
def test_parabolic_operators_are_those_of_a_paraboloid_over_the_whole_image(size, M, backend):
    f = image(2, *size)
    widths = torch.tensor([0.2, 1.5]).double().view(2, *[1] * len(size))
    places = torch.tensor(list(itertools.product(*map(range, size)))).double()
    drops = (places[:, None] - places).square().sum(2) / widths.view(2, 1, 1) ** 2

    def dilated(u):
        return (u[:, None] - drops).amax(2)

    u = lip.xi(f, M).flatten(1)
    expected = {
        F.parabolic_dilation: dilated(u),
        F.parabolic_erosion: -dilated(-u),
        F.parabolic_opening: dilated(-dilated(-u)),
        F.parabolic_closing: -dilated(-dilated(u)),
    }
    for operator, values in expected.items():
        close(operator(f, widths, len(size), M), lip.xi_inverse(values, M).view_as(f))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 1), (33, 1), (32, 64), (19, 300), (530, 21)], ids=str)
@pytest.mark.parametrize("width", [1e-18, 0.5, 8, 2000, 1e25])
def test_parabolas_on_long_lines_with_ties_and_holes(width, shape, dtype):
    f = torch.randint(60, (2, *shape)).to(dtype)
    f[1, torch.rand(shape) < 0.9] = -INF
    f[1, 0, 0] = 1
    expected = f.double()
    for _ in shape:
        places = torch.arange(expected.shape[-1]).double()
        drops = ((places[:, None] - places) / width).square()
        expected = (expected[..., None, :] - drops).amax(-1).mT
    for learns in (False, True):
        found = F.parabolic_dilation(f.requires_grad_(learns), width, 2, M=INF)
        torch.testing.assert_close(found.detach(), expected.to(dtype))


def test_the_first_of_equal_parabolas_gets_the_gradient(backend):
    f = torch.full((97,), -INF)
    f[[0, 64]] = 0
    F.parabolic_dilation(f.requires_grad_(), 4, 1, INF).sum().backward()
    assert f.grad[[0, 64]].tolist() == [33, 64]


def test_parabolic_laws_and_gradients():
    f = image(3, 7, 8)
    width = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    opened = F.parabolic_opening(f, 0.3)
    close(F.parabolic_opening(opened, 0.3), opened)
    close(F.parabolic_opening(lip.add(f, 99), 0.3), lip.add(opened, 99))
    assert torch.autograd.gradcheck(
        F.parabolic_closing, (f.requires_grad_(), width), fast_mode=True
    )
    odd = torch.tensor([[-INF, -INF], [1, INF]])
    close(F.parabolic_dilation(odd, 1, 1, INF), [[-INF] * 2, [INF] * 2])
    for wrong in (0, torch.ones(8)):
        with pytest.raises(ValueError, match="width"):
            F.parabolic_dilation(f, wrong)


def test_a_parabolic_layer_learns_a_width_per_channel():
    layer = nn.Parabolic(2, width=1, M=INF)
    hidden = torch.tensor([0.5, 3]).view(2, 1, 1)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    f = 20 * torch.rand(2, 2, 16, 16) ** 8
    for _ in range(150):
        optimizer.zero_grad()
        (layer(f) - F.parabolic_dilation(f, hidden, M=INF)).square().mean().backward()
        optimizer.step()
    close(layer.width.detach(), [0.5, 3], 0.03)


CONES = [
    [(1, -1), (1, 0), (1, 1)],
    [(-1, 1), (0, 1), (1, 1)],
    [(1, 0), (1, 1), (0, 1)],
    [(1, 0), (1, -1), (0, -1)],
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8, torch.int16, torch.bool])
@pytest.mark.parametrize("length", [1, 4])
def test_a_path_opening_is_the_best_of_every_path(dtype, length):
    f = torch.randint(2 if dtype == torch.bool else 99, (6, 7))
    expected = torch.zeros_like(f)
    for cone, start in itertools.product(CONES, np.ndindex(6, 7)):
        for steps in itertools.product(cone, repeat=length - 1):
            path = np.cumsum([start, *steps], 0)
            if ((path >= 0) & (path < (6, 7))).all():
                rows, columns = torch.from_numpy(path).T
                expected[rows, columns] = expected[rows, columns].maximum(f[rows, columns].min())
    top = int(f.max())
    assert torch.equal(F.path_opening(f.to(dtype), length), expected.to(dtype))
    assert torch.equal(F.path_closing((top - f).to(dtype), length), (top - expected).to(dtype))


def test_paths_have_gradients_and_follow_a_helix():
    f = image(6, 7).requires_grad_()
    assert torch.autograd.gradcheck(lambda f: F.path_closing(f, 3), f, fast_mode=True)
    helix = torch.zeros(12, 5, 5, dtype=torch.bool)
    for z in range(12):
        helix[z, (1, 1, 2, 2)[z % 4], (1, 2, 2, 1)[z % 4]] = True
    assert torch.equal(F.path_opening(helix, 12, dims=3), helix)
    assert not F.path_opening(helix, 13, dims=3).any()


class Both(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.parabolic = nn.Parabolic(2, "opening", M=INF)

    def forward(self, f):
        return self.parabolic(f) + F.path_opening(f, 2)


@pytest.mark.slow
def test_parabolas_and_paths_compile_and_export():
    net = Both().eval()
    f = torch.rand(1, 2, 6, 7)
    close(torch.compile(net, fullgraph=True, backend="aot_eager")(f), net(f), 1e-5)
    graph = torch.onnx.export(net, (f,), verbose=False).model_proto
    (found,) = onnxruntime.InferenceSession(graph.SerializeToString()).run(None, {"f": f.numpy()})
    close(torch.from_numpy(found), net(f).detach(), 1e-5)


@pytest.mark.parametrize("h", [1, 7, 30, 99])
@pytest.mark.parametrize("size", [(20, 21), (5, 6, 7)], ids=len)
def test_h_extrema_are_scikit_images(h, size):
    f = torch.randint(40, size, dtype=torch.uint8)
    box = probes.box((3,) * len(size))
    for name in ("h_maxima", "h_minima"):
        expected = getattr(skimage.morphology, name)(f.numpy().astype(int), h)
        np.testing.assert_array_equal(getattr(F, name)(f, h, box, INF), expected)


def test_a_peak_of_exactly_h_counts_at_every_exposure():
    for background in range(0, 250, 2):
        peak = background + 128 - Fraction(background * 128, 256)
        f = torch.tensor([255, background, int(peak), background, int(peak) - 1, background])
        assert F.h_maxima(f, 128).tolist()[2:] == [True, False, False, False]


@pytest.mark.parametrize("size", [(30, 31), (6, 7, 8)], ids=len)
@pytest.mark.parametrize("connectivity", [1, 2])
def test_the_watershed_is_scikit_images(size, connectivity, backend):
    f = torch.from_numpy(ndimage.gaussian_filter(image(*size), 1))
    footprint = torch.from_numpy(ndimage.generate_binary_structure(len(size), connectivity))
    mask = torch.rand(size) < 0.9
    markers = F.label(F.regional_minima(f.masked_fill(~mask, 999), footprint), footprint)
    expected = skimage.segmentation.watershed(
        f.numpy(), markers.numpy(), connectivity, mask=mask.numpy()
    )
    np.testing.assert_array_equal(F.watershed(f, markers, mask, footprint), expected)


def topology(mask):
    components = ndimage.label(mask, np.ones((3,) * mask.ndim))[1]
    cavities = ndimage.label(~np.pad(mask, 1))[1]
    return components, cavities, skimage.measure.euler_number(mask, mask.ndim)


@pytest.mark.parametrize("size", [(40, 50), (9, 10, 11)], ids=len)
def test_thinning_keeps_the_topology_and_leaves_no_simple_point(size):
    mask = ndimage.gaussian_filter(torch.randn(size), 1.2) > 0
    thinned = F.thin(torch.from_numpy(mask), len(size)).numpy()
    assert topology(thinned) == topology(mask)
    assert not (thinned & ~mask).any()
    assert thinned.sum() < mask.sum() / 2
    if len(size) == 2:
        neighbours = ndimage.convolve(thinned * 1, np.ones((3, 3)), mode="constant") - 1
        for row, column in np.argwhere(thinned & (neighbours > 1)):
            without = thinned.copy()
            without[row, column] = False
            assert topology(without) != topology(thinned)


def peeled(mask):
    """Rosenfeld's rule, with a table of the neighbourhoods whose centre may go."""
    bits = 2 ** np.arange(9).reshape(3, 3)
    may_go = np.zeros(512, bool)
    for code in range(512):
        around = (code & bits > 0) & (bits != 16)
        may_go[code] = around.sum() > 1 and ndimage.label(around, np.ones((3, 3)))[1] == 1
    before = None
    while not np.array_equal(mask, before):
        before = mask
        for side in (bits[0, 1], bits[2, 1], bits[1, 0], bits[1, 2]):
            codes = ndimage.correlate(mask * 1, bits, mode="constant")
            mask = mask & ~(may_go[codes] & (codes & side == 0))
    return mask


@pytest.mark.parametrize("size", [(1, 1), (5, 64), (300, 129), (7, 17000)], ids=str)
def test_planes_are_thinned_by_rosenfelds_rule(size):
    masks = np.stack([ndimage.gaussian_filter(torch.randn(size), blur) > 0 for blur in (0.5, 9)])
    found = F.thin(torch.from_numpy(masks), dims=2)
    np.testing.assert_array_equal(found, [peeled(mask) for mask in masks])


@pytest.mark.parametrize("outer", [2, 255])
def test_a_class_within_another_is_not_filled_unasked(outer):
    nested = torch.full((5, 5), outer, dtype=torch.uint8)
    nested[2, 2] = 1
    with pytest.raises(ValueError, match="f == number"):
        F.fill_holes(nested)
    assert F.fill_holes(nested, grey=True).unique() == outer
