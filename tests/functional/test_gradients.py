"""Gradients against finite differences, and the temperature against its definition."""

import math

import pytest
import torch
from support import INF, close, image, probe
from torch.autograd import gradcheck, gradgradcheck

from lmm_torch import functional as F
from lmm_torch import lip

pytestmark = pytest.mark.usefixtures("backend")
OPERATORS = {
    **{name: getattr(F, name) for name in ("dilation", "erosion", "opening", "closing")},
    **{name: getattr(F, name) for name in ("gradient", "top_hat", "bottom_hat")},
    "rank_min": lambda f, b, **o: F.rank_min(f, b, 2, **o),
    "rank_max": lambda f, b, **o: F.rank_max(f, b, 4, **o),
    "median": F.median,
    "asplund": lambda f, b, **o: F.asplund_distance(f, b, 0.7, **o),
    "multiplicative": lambda f, b, **o: F.multiplicative_asplund_distance(f, b + 31, **o),
    "bump": lambda f, b, **o: F.bump_detector(f, b, b.flip(2) * 2, b.flip(3) * 3, 2, **o),
    "difference": lambda f, b, **o: F.opening_difference(f, b, b.flip(3) * 2, **o),
}


def operands():
    bank = probe(4, 1, 2, 3, holes=0)
    bank[..., 0, 0] = -INF
    return image(1, 2, 4, 5).requires_grad_(), bank.requires_grad_()


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize(
    "options",
    [{}, {"M": INF, "stride": 2, "padding_mode": "circular"}, {"temperature": 9.0}],
    ids=str,
)
def test_gradcheck(name, options):
    def operator(f, b):
        return OPERATORS[name](f, b, groups=2, **options).nan_to_num(posinf=0, neginf=0)

    assert gradcheck(operator, operands(), fast_mode=True)


@pytest.mark.parametrize("name", ["dilation", "rank_min", "closing"])
def test_higher_and_forward_derivatives(name):
    def operator(f, b):
        return OPERATORS[name](f, b, groups=2)

    assert gradcheck(operator, operands(), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(operator, operands(), check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("black", [False, True])
def test_float32_shortcuts_have_the_derivatives_of_float64(black):
    f, b = image(6, 7, dtype=torch.float32) / 2, probe(3, 3, dtype=torch.float32)
    f[0, 0] = 256 if black else 0
    results = []
    for x in (f.double().requires_grad_(), f.requires_grad_()):
        y = F.opening(x, b.to(x.dtype)).square().sum()
        (plain,) = torch.autograd.grad(y, x, retain_graph=True)
        (first,) = torch.autograd.grad(y, x, create_graph=True)
        results.append(torch.stack([plain, first, *torch.autograd.grad(first.sum(), x)])[:, 3:])
    close(results[1].detach(), results[0].detach(), 1e-4)


def test_a_temperature_refuses_what_it_cannot_derive():
    f, b = image(6).requires_grad_(), probe(3)
    (first,) = torch.autograd.grad(
        F.dilation(f, b, temperature=1, M=INF).sum(), f, create_graph=True
    )
    with pytest.raises(NotImplementedError, match="temperature=0"):
        first.square().sum().backward()
    with pytest.raises(NotImplementedError, match="temperature=0"):
        torch.func.jvp(lambda x: F.dilation(x, b, temperature=1), (f,), (f,))


def test_a_tie_sends_the_whole_gradient_to_the_first_point():
    f, b = torch.zeros(3, requires_grad=True), torch.zeros(3, requires_grad=True)
    F.rank_min(f, b, 2, padding="valid").backward()
    close(f.grad, [1, 0, 0])
    close(b.grad, [-1, 0, 0])


@pytest.mark.parametrize(("temperature", "most"), [(0, 1), (1.0, 6)])
def test_what_is_saved_does_not_grow_with_the_probe(temperature, most):
    f, saved = image(40, 40).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), lambda t: t):
        F.rank_max(f, probe(9, 9), 5, M=INF, temperature=temperature)
    assert sum(saved) <= most * f.numel()


@pytest.mark.parametrize("k", [1, 3])
def test_temperature_is_a_log_sum_exp_in_xi_space(k):
    f, b = image(20), probe(5, holes=0)
    terms = (lip.xi(f).unfold(0, 5, 1) + lip.xi(b).flip(0)).sort(descending=True).values
    expected = lip.xi_inverse(7 * (terms[:, k - 1 :] / 7).logsumexp(1))
    close(F.rank_max(f, b, k, temperature=7, padding="valid"), expected)


def test_a_temperature_shares_a_tie_evenly():
    b = torch.zeros(4, requires_grad=True)
    result = F.dilation(torch.zeros(4), b, temperature=2, padding="valid", M=INF)
    result.backward()
    close(result.detach(), [2 * math.log(4)], 1e-6)
    close(b.grad, [0.25] * 4, 1e-6)


@pytest.mark.parametrize("name", OPERATORS)
def test_cooling_gives_the_hard_operator(name):
    f, b = (x.detach() for x in operands())
    close(OPERATORS[name](f, b, groups=2, temperature=1e-7), OPERATORS[name](f, b, groups=2), 1e-5)


@pytest.mark.parametrize("temperature", [1e-40, 1e-6, 0.01, 3.0])
def test_a_falling_temperature_keeps_ties_across_the_grey_range(temperature):
    f = torch.tensor([0.0, 254, 251, 3, 0, 1], requires_grad=True)
    b = torch.tensor([3.0, 0])
    result = F.dilation(f, b, M=INF, temperature=temperature, padding="valid")
    exact = f.double().unfold(0, 2, 1) + b.flip(0)
    peak = exact.amax(1).detach()
    expected = peak + temperature * ((exact - peak[:, None]) / temperature).logsumexp(1)
    close(result, expected, 1e-6)
    close(*(torch.autograd.grad(y.sum(), f)[0] for y in (result, expected)), 1e-6)
