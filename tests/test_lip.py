import math

import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import INF, close

from lmm_torch import lip

levels = st.floats(-500, 250).map(lambda value: torch.tensor(value, dtype=torch.float64))


@given(levels, levels, levels)
def test_the_papers_properties(a, b, c):
    add, sub, neg = lip.add, lip.subtract, lip.negate
    for left, right in [
        (neg(neg(a)), a),
        (add(a, b), add(b, a)),
        (add(add(a, b), c), add(a, add(b, c))),
        (sub(sub(a, b), c), sub(a, add(b, c))),
        (add(a, neg(b)), sub(a, b)),
        (sub(add(a, b), c), add(sub(a, c), b)),
        (sub(add(a, c), add(b, c)), sub(a, b)),
        (sub(neg(a), b), neg(add(a, b))),
    ]:
        close(left, right, 1e-8)
    if abs(add(a, b) - c) > 1e-6:
        assert (add(a, b) <= c) == (a <= sub(c, b))
    if abs(a - b) > 1e-6:
        assert (a <= b) == (add(a, c) <= add(b, c))


@given(levels, levels, st.sampled_from([256, 1000.0, INF]))
def test_xi_is_an_isomorphism(a, b, M):
    close(lip.xi(lip.add(a, b, M), M), lip.xi(a, M) + lip.xi(b, M), 1e-8)
    close(lip.xi_inverse(lip.xi(a, M), M), a)
    close(lip.scale(a, 2, M), lip.add(a, a, M))
    close(lip.transmittance(lip.add(a, b, M), M), lip.transmittance(a, M) * lip.transmittance(b, M))


@pytest.mark.parametrize("M", [256, INF])
def test_edges_of_the_scale(M):
    values = [-INF, -3.0, 0.0, 77.0, M]
    for ours, naive in ((lip.add, oracle.plus), (lip.subtract, oracle.minus)):
        f = torch.tensor(values, dtype=torch.float64, requires_grad=True)
        result = ours(f[:, None], f, M)
        close(result.detach(), [[naive(a, b, M) for b in values] for a in values])
        assert torch.autograd.grad(result.sum(), f)[0].isfinite().all()
    close(lip.scale(torch.tensor([M, -INF]), 0, M), [0, 0])


def test_known_values():
    close(lip.xi(128), 256 * math.log(2), 1e-6)
    close(lip.scale(192, 0.5), 128, 1e-6)
    close(
        lip.luminance(torch.tensor([100, 10, 1], dtype=torch.uint8).view(3, 1, 1)), [[35.884]], 1e-6
    )


@pytest.mark.parametrize(("dtype", "white"), [(torch.uint8, 255), (torch.uint16, 65535)])
@pytest.mark.parametrize("M", [1, 256, 65536, INF])
def test_every_level_survives_a_round_trip(dtype, white, M):
    picture = torch.arange(white + 1).to(dtype)
    assert torch.equal(lip.to_image(lip.from_image(picture, M), dtype, M), picture)


def test_all_dtypes_share_one_scale():
    expected = 255 - torch.arange(256.0)
    close(lip.from_image(torch.arange(256).to(torch.uint8)), expected, 0)
    close(lip.from_image((torch.arange(256) * 257).to(torch.uint16)), expected, 1e-5)
    close(lip.from_image(torch.arange(256) / 255), expected, 1e-4)
    assert lip.to_image(torch.tensor([-INF, 256])).tolist() == [255, 0]


def test_bad_input():
    with pytest.raises(ValueError, match=r"must lie in \[0, 1\]"):
        lip.from_image(torch.tensor([0.0, 255.0]))
    with pytest.raises(TypeError, match="int64"):
        lip.from_image(torch.tensor([1]))
    with pytest.raises(ValueError, match="g holds 300"):
        lip.add(1, 300)
    with pytest.raises(ValueError, match="3 channels"):
        lip.luminance(torch.zeros(4, 4, 3))
