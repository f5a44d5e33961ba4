"""Inputs that break other morphology libraries, and bad arguments."""

import warnings

import numpy as np
import pytest
import torch
from support import INF, close, image, probe, sprinkle

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import probes

pytestmark = pytest.mark.usefixtures("backend")
NAN = float("nan")


def footprint(*points):
    return torch.tensor(points, dtype=torch.bool)


def test_even_sizes():
    f, expected, box = torch.zeros(5, 6), torch.zeros(5, 6), torch.ones(2, 2, dtype=torch.bool)
    f[2, 3] = expected[1:3, 2:4] = 1
    close(F.dilation(f, box, M=INF), expected, 0)
    noise = image(9, 9)
    assert (F.opening(noise, box) <= noise).all()


@pytest.mark.parametrize(
    ("f", "points", "expected"),
    [
        ([0.0, 0, 1, 0, 0], (1, 1, 0), [0, 1, 1, 0, 0]),
        ([0, 5e4, 0], (1, 0, 1), [5e4, 0, 5e4]),
        ([9.0, 0, 0], (1, 0, 1), [0, 9, 0]),
        ([1, NAN, 2, 0, 0], (1, 1, 1), [NAN, NAN, NAN, 2, 0]),
        ([0, 0, 2, NAN, 1], (1, 1, 1), [0, 2, NAN, NAN, NAN]),
        ([1, NAN, 2], (1, 0, 1), [NAN, 2, NAN]),
    ],
)
def test_small_dilations(f, points, expected):
    close(F.dilation(torch.tensor(f), footprint(*points), M=INF), expected, 0)


def test_dtypes():
    eroded = F.erosion(torch.zeros(4, dtype=torch.uint8), probes.heights(torch.ones(3)), M=INF)
    torch.testing.assert_close(eroded, torch.full((4,), -1.0))
    binary = F.dilation(footprint(0, 0, 1, 0, 0), footprint(1, 1, 1), M=INF)
    torch.testing.assert_close(binary, footprint(0, 1, 1, 1, 0))
    torch.testing.assert_close(F.gradient(binary, footprint(1, 1, 1)), footprint(1, 1, 0, 1, 1))
    assert F.dilation(torch.zeros(4).half(), 2 * torch.ones(3)).dtype == torch.float32
    assert F.dilation(torch.zeros(4).half(), 2 * torch.ones(3).half()).dtype == torch.float16
    assert F.dilation(torch.zeros(4), 2 * torch.ones(3).double()).dtype == torch.float64


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[..., ::2, ::2],
        lambda x: x.transpose(2, 3),
        lambda x: x[:, :1].expand(-1, 3, -1, -1),
        lambda x: x.contiguous(memory_format=torch.channels_last),
    ],
)
@pytest.mark.parametrize("operator", [F.dilation, F.top_hat])
def test_strided_views(view, operator):
    f, bank = view(image(2, 3, 8, 10)), probe(3, 1, 3, 2, holes=0).transpose(2, 3)
    close(operator(f, bank, groups=3), operator(f.contiguous(), bank.contiguous(), groups=3), 0)


@pytest.mark.parametrize("temperature", [0, 2.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "operator", [F.dilation, F.erosion, F.opening, F.gradient, F.bottom_hat, F.asplund_distance]
)
def test_black_and_infinite_pixels_give_no_nan(operator, dtype, temperature):
    f = sprinkle(image(12, 12, dtype=dtype), [256, -INF], 0.15)
    f[:4, :4], f[-4:, -4:] = 256, -INF
    f, b = f.requires_grad_(), probe(2, 3, dtype=dtype).requires_grad_()
    result = operator(f, b, temperature=temperature)
    assert not result.isnan().any()
    assert all(g.isfinite().all() for g in torch.autograd.grad(result.sum(), (f, b)))


@pytest.mark.parametrize("operator", [F.dilation, F.opening, F.top_hat])
@pytest.mark.parametrize("b", [torch.zeros(3), footprint(1, 1, 1)])
def test_out_of_range(operator, b):
    with pytest.raises(ValueError, match=r"300.*M=256.*M=math.inf"):
        operator(torch.tensor([1, NAN, 300]), b)


def test_out_of_range_between_strides():
    with pytest.raises(ValueError, match="300"):
        F.dilation(torch.tensor([1.0, 2, 3, 300]), torch.zeros(1), stride=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"padding_mode": "mirror"}, "padding_mode must be one of 'ignore'"),
        ({"padding": "full"}, "padding must be 'same', 'valid'"),
        ({"padding": -1}, "padding must be an integer of at least 0"),
        ({"padding": "valid", "dilation_rate": 4}, "probe spans"),
        ({"padding_value": 999}, "padding_value must be at most M"),
        ({"k": 0}, "k must be an integer of at least 1"),
        ({"k": 1.5}, "k must be an integer"),
        ({"k": 10}, r"k must be 1 to .*support \(9\)"),
        ({"b": torch.full((3, 3), -INF)}, "b has an empty support"),
        ({"b": torch.zeros(3, 3, dtype=torch.bool)}, "b has an empty support"),
        ({"b": torch.full((3, 3), 257.0)}, "b holds 257"),
        ({"b": torch.zeros(1, 1, 3, 3)}, "pass groups"),
        ({"b": torch.zeros(2, 2, 3, 3), "groups": 2}, r"\(1, 2, 6, 6\).*\(2, 2, 3, 3\)"),
        ({"f": torch.zeros(6)}, "2 spatial axes"),
        ({"origin": 3}, "origin must be an index"),
        ({"stride": (1, 2, 3)}, "stride must be an integer or 2"),
        ({"dilation_rate": 0}, "dilation_rate must be"),
        ({"M": 0}, "M must be a positive"),
        ({"temperature": -1}, "temperature must be"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        F.rank_min(**({"f": torch.zeros(1, 2, 6, 6), "b": torch.zeros(3, 3), "k": 1} | changes))


def test_other_bad_calls():
    f, b = torch.zeros(1, 2, 6, 6), torch.zeros(3, 3)
    with pytest.raises(ValueError, match="tolerance is the fraction"):
        F.asplund_distance(f, b, 95)
    with pytest.raises(ValueError, match="depthwise"):
        F.opening(f, torch.zeros(2, 2, 3, 3), groups=1)
    with pytest.raises(ValueError, match="strictly between 0 and M"):
        F.multiplicative_asplund_distance(f, b)
    with pytest.raises(TypeError, match="unknown argument 'dilation'"):
        F.erosion(f, b, dilation=2)
    with pytest.raises(TypeError, match=r"b must be a torch\.Tensor"):
        F.erosion(f, np.ones((3, 3)))
    with pytest.raises(ValueError, match="backend name"), lmm_torch.backend("gpu"):
        pass


def test_a_level_that_absorbs_h_is_no_extremum():
    assert F.h_minima(torch.tensor([100, 256, 100, 10, 100]), 3).tolist() == [1, 0, 0, 1, 0]
    assert F.h_maxima(torch.tensor([5, -INF, 5, 50, 5]), 3).tolist() == [1, 0, 0, 1, 0]


def test_a_smooth_operator_at_0_is_the_mean_of_any_range():
    f = torch.tensor([0.0, 0, 255])
    close(F.smooth_morphology(f, torch.zeros(3), 0.0, M=INF, padding="valid"), [85], 1e-3)


def test_one_nan_is_refused_by_a_parabolic_operator():
    f = torch.full((5, 6), 9.0)
    f[3, 4] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        F.parabolic_opening(f, 2)


def test_steps_and_widths_of_far_apart_sizes():
    mask = torch.ones(60, 70, dtype=torch.bool)
    mask[0] = False
    for spacing in [(1, 1e6), (1e6, 1)]:
        expected = spacing[0] * torch.arange(60.0)[:, None].expand(60, 70)
        close(F.distance_transform(mask, spacing), expected, 1e-6)
    with pytest.raises(ValueError, match="1e-18"):
        F.parabolic_dilation(9.0 * mask, 1e-20)


def test_a_parabolic_operator_is_vmapped_in_one_call(capfd):
    f = 255 * torch.rand(3, 5, 6)
    with warnings.catch_warnings(action="error"):
        close(torch.vmap(lambda x: F.parabolic_closing(x, 2))(f), F.parabolic_closing(f, 2), 1e-5)
    assert "batching rule" not in capfd.readouterr().err
