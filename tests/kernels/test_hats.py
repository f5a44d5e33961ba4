"""The CPU's shortcuts for hats, against their definition and plain torch."""

import math

import pytest
import torch
from support import close, image, probe, with_gradients

import lmm_torch
from lmm_torch import functional as F
from lmm_torch._kernels import pointwise


@pytest.mark.parametrize("shapes", [((2, 3, 1, 40, 999), (2, 3, 4, 40, 999)), ((17,), (17,))])
@pytest.mark.parametrize("order", [1, -1])
def test_the_last_step_has_the_bits_of_plain_torch(shapes, order):
    upper, lower = (3 * torch.rand(shape) for shape in shapes[::order])
    upper.view(-1)[:3] = torch.tensor([math.inf, 200, lower.view(-1)[2]])
    found = with_gradients(pointwise.hat, upper, lower, 256)
    with lmm_torch.backend("reference"):
        expected = with_gradients(pointwise.hat, upper, lower, 256)
    assert found[0].equal(expected[0])
    assert found[0].view(-1)[:3].tolist() == [256, 256, 0]
    close(found[0], -256 * (lower - upper).double().clamp(max=0).expm1(), 1e-4)
    for ours, theirs in zip(found[1:], expected[1:], strict=True):
        close(ours / 256, theirs / 256, 1e-6)


@pytest.mark.parametrize("operator", [F.opening, F.closing, F.top_hat, F.bottom_hat])
@pytest.mark.parametrize(("channels", "outputs"), [(2, 6), (16, 16)])
@pytest.mark.parametrize("is_differentiated", [False, True])
def test_a_probe_learns_from_pictures_without_a_gradient(
    operator, channels, outputs, is_differentiated
):
    f, b = image(2, channels, 9, 30), probe(outputs, 1, 4, 3).requires_grad_()
    f[0, 0, 0, :5] = -math.inf
    upstream = torch.randn(2, outputs, 9, 30, dtype=f.dtype)

    def gradient():
        found = operator(f, b, groups=channels, M=256)
        return torch.autograd.grad(found, b, upstream, create_graph=is_differentiated)[0]

    with lmm_torch.backend("reference"):
        expected = gradient()
    close(gradient(), expected)


def test_a_gradient_that_is_recorded_is_the_same():
    """A hat's lower operand is made from its upper one, and must not count for it twice."""
    f = image(2, 9, 30, dtype=torch.float32).requires_grad_()
    total = F.top_hat(f, probe(3, 3, holes=0, dtype=torch.float32), M=256).square().sum()
    (recorded,) = torch.autograd.grad(total, f, create_graph=True)
    (plain,) = torch.autograd.grad(total, f)
    close(recorded / plain.abs().max(), plain / plain.abs().max(), 1e-5)
