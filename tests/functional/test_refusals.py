"""Habits from other libraries get the right result or a refusal, never a silent wrong one."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import morphology
from support import INF, close, image

from lmm_torch import functional as F
from lmm_torch import lip, metrics, models, nn, probes, vessels

pytestmark = pytest.mark.usefixtures("backend")
SELECTING = ["dilation", "erosion", "opening", "closing", "median", "lower_bound_map"]
SELECTING += ["upper_bound_map", "opening_by_reconstruction", "closing_by_reconstruction"]


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64])
def test_integers_of_0_and_1_are_a_footprint(dtype):
    f, cross = image(6, 7), torch.as_tensor(morphology.diamond(1)).to(dtype)
    expected = ndimage.grey_dilation(f, footprint=cross)
    close(F.dilation(f, cross), expected)
    close(nn.Dilation.from_probe(cross, learnable=False)(f[None])[0], expected, 1e-4)
    close(F.label(f > 125, cross), ndimage.label(f > 125)[0])
    assert probes.reflect(cross).dtype == torch.bool


def test_such_floats_are_refused_with_both_meanings():
    f, b = image(6, 7), torch.ones(3, 3)
    for call in (lambda: F.opening(f, b), lambda: nn.Erosion.from_probe(b)):
        with pytest.raises(ValueError, match=r"b\.bool\(\).*probes\.heights\(b\)"):
            call()
    found = F.dilation(f, probes.heights(b), M=INF, padding_mode="replicate")
    close(found, ndimage.grey_dilation(f, structure=b.double(), mode="nearest"))


def test_heights_that_are_meant_do_not_warn():
    f, layer = image(1, 1, 9), nn.OpeningDifference(1, 1, (3,), M=INF, support=probes.box([3]))
    with torch.no_grad():
        layer.weight.fill_(1)
        layer(f)
    for b in (torch.zeros(3), torch.ones(3, requires_grad=True), probes.hemisphere(1, dims=1)):
        assert F.dilation(f, b).shape == f.shape


def test_numpy_footprints_get_the_line_to_type():
    for call in (lambda b: F.dilation(image(5, 5), b), nn.Dilation.from_probe):
        with pytest.raises(TypeError, match=r"torch\.as_tensor\(b\)\.bool\(\)"):
            call(morphology.disk(2))


def test_a_median_removes_a_speck_in_a_corner():
    f = torch.zeros(9, 9)
    f[0, 0] = 255
    assert not F.median(f, probes.box(5)).any()


def test_lost_digits_are_refused():
    f = torch.tensor([0, 16777217, 0])
    for call in (lambda: F.dilation(f, probes.box([3]), M=INF), lambda: F.reconstruction(f, f)):
        with pytest.raises(ValueError, match=r"dtype=torch\.int64"):
            call()


@pytest.mark.parametrize("name", SELECTING)
@pytest.mark.parametrize(
    ("dtype", "base"),
    [(torch.uint8, 200), (torch.uint16, 60000), (torch.int32, 2**30), (torch.int64, -(2**62))],
)
def test_integers_stay_exact(name, dtype, base):
    small, operator = torch.randint(9, (7, 8)), getattr(F, name)
    found = operator((small + base).to(dtype), probes.disc(1), M=INF, dtype=dtype)
    assert found.dtype == dtype
    assert torch.equal(found.long(), operator(small.double(), probes.disc(1), M=INF).long() + base)


def test_the_edges_of_an_integer_dtype():
    f, aside = torch.tensor([5, 9], dtype=torch.uint8), torch.tensor([True, False, False])
    assert F.dilation(f, aside, dtype=torch.uint8).tolist() == [9, 0]
    assert F.erosion(f, aside, dtype=torch.uint8).tolist() == [255, 5]
    for call, message in [
        (lambda: F.dilation(f, torch.zeros(3), M=256, dtype=torch.uint8), "bool footprint"),
        (lambda: F.gradient(f, aside, M=256, dtype=torch.uint8), "only selects"),
        (lambda: F.dilation(f.long() * 50, aside, M=INF, dtype=torch.uint8), "cannot"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("learnable", [False, True])
def test_peaks_are_found_with_gradients_as_without(learnable):
    h = torch.rand(1, 1, 40, 40)
    layer = nn.Dilation.from_probe(probes.box(3), learnable=learnable, M=256)
    expected = torch.nn.functional.max_pool2d(h, 3, 1, 1)
    assert torch.equal(layer(h.requires_grad_()), expected)


def test_overshoot_is_clamped_and_standardising_is_refused():
    sharp = torch.rand(1, 3, 12, 12).round()
    resized = torch.nn.functional.interpolate(sharp * 0.9 + 0.05, 30, mode="bicubic")
    assert resized.max() > 1.1
    close(lip.from_image(resized), lip.from_image(resized.clamp(0, 1)), 0)
    for standardised in (torch.randn(3, 9, 9), torch.rand(3, 9, 9) * 0.6 - 0.35):
        with pytest.raises(ValueError, match="standardise"):
            lip.from_image(standardised)


AT_THE_DEFAULT_M = {
    "top_hat": lambda **M: lambda f: F.top_hat(f, probes.box(3), **M),
    "heights": lambda **M: lambda f: F.dilation(f, probes.hemisphere(1), **M),
    "h_dome": lambda **M: lambda f: F.h_dome(f, 0.1, **M),
    "h_maxima": lambda **M: lambda f: F.h_maxima(f, 0.1, **M),
    "parabolic": lambda **M: lambda f: F.parabolic_opening(f, 2, **M),
    "TopHat": lambda **M: nn.TopHat(1, 1, 3, **M),
    "from_probe": lambda **M: nn.Gradient.from_probe(probes.box(3), learnable=False, **M),
    "HDome": lambda **M: nn.HDome(1, **M),
    "Parabolic": lambda **M: nn.Parabolic(1, **M),
}


@pytest.mark.parametrize("build", AT_THE_DEFAULT_M.values(), ids=AT_THE_DEFAULT_M)
def test_a_picture_is_refused_while_M_is_unsaid(build):
    floats = torch.rand(1, 1, 6, 7)
    white_page = lip.from_image(torch.randint(254, 256, floats.shape, dtype=torch.uint8))
    for picture in (floats, (255 * floats).byte()):
        with pytest.raises(ValueError, match=r"ToLIP.*M=math.inf.*M=256"):
            build()(picture)
        for M in (256, INF):
            assert build(M=M)(picture).shape == picture.shape
    assert build()(white_page).shape == floats.shape


def test_a_picture_passes_where_M_changes_nothing_and_a_layer_looks_once():
    picture = torch.rand(1, 1, 6, 7)
    expected = ndimage.maximum_filter(picture[0, 0], 3)
    close(F.dilation(picture, probes.box(3))[0, 0], expected)
    close(nn.Dilation.from_probe(probes.box(3), learnable=False)(picture)[0, 0], expected)
    layer = nn.TopHat(1, 1, 3)
    layer(255 * picture)
    assert layer(picture).shape == picture.shape


@pytest.mark.parametrize(
    "call",
    [lambda **o: F.dilation(image(5), torch.zeros(3), **o), lambda **o: nn.Erosion(1, 1, 3, **o)],
)
def test_padding_value(call):
    with pytest.raises(ValueError, match="constant"):
        call(padding_value=5)
    with pytest.raises(TypeError, match="padding_value must be a number"):
        call(padding_value="a")


@pytest.mark.parametrize("operator", [F.erosion, F.opening, F.closing, F.median, F.top_hat])
@pytest.mark.parametrize("M", [256, INF])
def test_zero_is_not_negative(operator, M):
    for b in (torch.zeros(3, 3), probes.box(3)):
        for f in (torch.zeros(4, 4), torch.zeros(4, 4, requires_grad=True)):
            assert not np.signbit(operator(f, b, M=M).detach().numpy()).any()


@pytest.mark.slow
def test_a_default_dtype_of_float64(monkeypatch):
    # Autocast leaves float64 alone, so on some CPUs only the first run would be in 16 bits.
    monkeypatch.setattr("lmm_torch.segmentation._segmenter.cpu_has_bfloat16", lambda: False)
    picture, fov = torch.rand(3, 60, 60), torch.ones(60, 60)
    expected = vessels.NetSegmenter(flips=False, fov_diameter=540)(picture, fov).score
    torch.set_default_dtype(torch.float64)
    try:
        found = vessels.NetSegmenter(flips=False, fov_diameter=540)(picture, fov).score
        assert models.MorphologicalNet()(picture[None]).isfinite().all()
    finally:
        torch.set_default_dtype(torch.float32)
    close(found, expected, 1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: nn.Lift(1, 1, 3, orientations=10**7),
        lambda: nn.OrientedDilation(1, 3, orientations=10**7),
        lambda: models.OrientedNet(orientations=10**7),
        lambda: models.MorphologicalNet(orientations=10**7),
        lambda: nn.Dilation(1, 1, 10**5),
        lambda: probes.box(10**5),
        lambda: probes.ball(1000),
        lambda: probes.hemisphere(1e200),
        lambda: probes.ellipsoid(1e4, (1, 1, 1)),
        lambda: probes.line(10**6, 45),
        lambda: probes.vessel(10**8),
        lambda: metrics.Confusion(10**9),
        lambda: F.skeleton_recall_loss(*torch.ones(2, 1, 1, 9, 9), radius=10**6),
    ],
)
def test_a_size_past_its_limit_is_refused_with_that_limit(call):
    with pytest.raises(ValueError, match=r"(at most|may hold) \d"):
        call()


def test_steps_beyond_the_last_change_are_not_taken():
    mask = torch.rand(9, 9)
    marker = mask * (mask > 0.9)
    found = F.reconstruction(marker, mask, iterations=10**12)
    assert torch.equal(found, F.reconstruction(marker, mask))
