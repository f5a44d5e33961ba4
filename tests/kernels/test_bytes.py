"""Integers that stay integers, against SciPy and against the way through floats."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import INF

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import probes
from lmm_torch._kernels.cpu import selection as cpu

dtypes = pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.bool])


def picture(dtype, *shape):
    if dtype == torch.bool:
        return torch.rand(shape) < 0.8
    return torch.randint(torch.iinfo(dtype).max + 1, shape).to(dtype)


@pytest.fixture
def calls(monkeypatch):
    made = []
    select = cpu._on_integer_lanes
    monkeypatch.setattr(cpu, "_on_integer_lanes", lambda *given: made.append(1) or select(*given))
    return made


@dtypes
@pytest.mark.parametrize("b", [probes.box(3), probes.box(15), probes.disc(7)], ids=len)
@pytest.mark.parametrize("count", [1, 2])
def test_dilation_and_erosion_are_scipys(dtype, b, count, calls, threads):
    threads(count)
    f = picture(dtype, 150, 700)
    options = {"dtype": dtype, "M": INF, "padding_mode": "replicate"}
    for ours, theirs in ((F.dilation, ndimage.grey_dilation), (F.erosion, ndimage.grey_erosion)):
        expected = theirs(f.numpy(), footprint=b.numpy(), mode="nearest")
        np.testing.assert_array_equal(ours(f, b, **options).numpy(), expected, strict=True)
    assert len(calls) == 2


@dtypes
@pytest.mark.parametrize("mode", ["ignore", "replicate", "reflect", "circular"])
@pytest.mark.parametrize(
    ("shape", "kernel"),
    [((2, 5, 300), (4, 3)), ((70,), (6,)), ((3, 4, 5), (2, 3, 2)), ((1, 1), (2, 5))],
)
def test_any_footprint_and_border_agree_with_the_reference(dtype, mode, shape, kernel, calls):
    f = picture(dtype, *shape)
    b = torch.rand(kernel) < 0.5
    b.view(-1)[0] = True
    for operator in (F.dilation, F.erosion, F.opening, F.closing):
        options = {"dtype": dtype, "M": INF, "padding_mode": mode}
        with lmm_torch.backend("reference"):
            expected = operator(f, b, **options)
        np.testing.assert_array_equal(operator(f, b, **options), expected, strict=True)
    assert len(calls) == 6


@pytest.mark.parametrize("side", [3, 5])
def test_small_medians(side, calls):
    f = picture(torch.uint8, 2, 90, 130)
    b = probes.box(side)
    found = F.median(f, b, dtype=torch.uint8, padding_mode="replicate")
    np.testing.assert_array_equal(found, ndimage.median_filter(f, (1, side, side), mode="nearest"))
    assert torch.equal(F.median(f, b, dtype=torch.uint8), F.median(f.float(), b).byte())
    assert len(calls) == 2


def test_what_is_invalid_is_still_refused():
    with pytest.raises(ValueError, match="above M"):
        F.dilation(picture(torch.uint16, 9, 9), probes.box(3), dtype=torch.uint16)
    with pytest.raises(ValueError, match="empty support"):
        F.dilation(picture(torch.bool, 9, 9), ~probes.box(3))
