"""A layer hands its weights to the kernels, and gets what its function gives for its probe."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import INF, close, image, seeds

from lmm_torch import light, lip, nn


def by_its_function(layer, f):
    return type(layer)._operator(f, layer.probe, **layer._arguments(), **layer._options())


@given(
    seeds,
    st.sampled_from([nn.Dilation, nn.Erosion, nn.RankMin, nn.RankMax]),
    st.sampled_from([256, 300, INF]),
    st.sampled_from([(2, 1), (2, 2), (16, 16)]),
)
def test_a_layer_is_its_function(seed, kind, M, channels):
    torch.manual_seed(seed)
    axes, (width, groups) = 1 + seed % 3, channels
    kernel = torch.randint(2, 4, (axes,)).tolist()
    support = torch.rand(width, width // groups, *kernel) < 0.7
    support.flatten(1)[:, :2] = True
    options = {"M": M, "groups": groups, "stride": 1 + seed // 3 % 2, "support": support}
    options |= {"k": 2} if kind in (nn.RankMin, nn.RankMax) else {}
    layer = kind(width, width, kernel, dtype=torch.float64, **options)
    f = image(2, width, *(3, 4, 30)[-axes:])
    f = (f.movedim(1, -1).contiguous().movedim(-1, 1) if seed % 2 else f).requires_grad_()
    ours, theirs = layer(f), by_its_function(layer, f)
    close(ours, theirs, 0)
    upstream, learnt = torch.randn_like(ours), (f, layer.weight)
    expected = torch.autograd.grad(theirs, learnt, upstream, create_graph=True)
    for again in (False, True):
        found = torch.autograd.grad(ours, learnt, upstream, retain_graph=True, create_graph=again)
        for pair in zip(found, expected, strict=True):
            close(*pair)
    if M != INF:
        second = (torch.autograd.grad(g[0].sum() + g[1].sum(), learnt) for g in (found, expected))
        for pair in zip(*second, strict=True):
            close(*pair)


def test_a_result_may_be_changed_in_place_and_a_frozen_weight_too():
    layer, f = nn.Dilation(1, 1, 3, M=INF), image(1, 1, 4, 4).float()
    layer(f).relu_().sum().backward()
    before = layer.requires_grad_(False)(f)
    layer.weight.data += 1
    close(layer(f), before + 1, 1e-6)


@pytest.mark.parametrize("channels", [1, 3, 5])
@pytest.mark.parametrize("spread", [0, 0.05])
def test_the_stem_without_gradients(backend, channels, spread):
    stem = light.InvariantStem(channels, radius=2, rates=(1, 6), regional=True).double()
    for weight in stem.parameters():
        weight.data += spread * torch.randn_like(weight)
    picture = torch.rand(2, channels, 11, 14, dtype=torch.float64)
    expected = stem(picture)
    close(stem.requires_grad_(False)(picture), expected)


def test_a_result_is_no_view_and_one_node_from_its_weight():
    layer = nn.Dilation(16, 16, 3, groups=16)
    for layout in (torch.contiguous_format, torch.channels_last):
        result = layer(image(2, 16, 24, 24).float().contiguous(memory_format=layout))
        assert result._base is None
        assert result.grad_fn.next_functions[1][0].variable is layer.weight


def test_a_remembered_plan_follows_a_change_of_options():
    layer, f = nn.Dilation(1, 1, 3, M=INF, stride=[1, 1]), image(1, 1, 6, 6).float()
    whole = layer(f)
    layer.stride[1] = 2
    close(layer(f), whole[..., ::2], 0)
    layer.stride = 2
    close(layer(f), whole[..., ::2, ::2], 0)
    layer.stride = 2.0
    with pytest.raises(ValueError, match="stride"):
        layer(f)


def test_supports_are_buffers_so_that_an_ensemble_keeps_each_its_own():
    supports = torch.eye(3).bool(), torch.eye(3).bool().flip(0)
    layers = [nn.Dilation(1, 1, 3, M=INF, support=support) for support in supports]
    f = image(1, 1, 5, 5).float()
    state = torch.func.stack_module_state(layers)
    found = torch.vmap(lambda *state: torch.func.functional_call(layers[0], state, f))(*state)
    close(found.detach(), torch.stack([layer(f) for layer in layers]).detach(), 1e-5)


@pytest.mark.parametrize("kind", [nn.TopHat, nn.Erosion, nn.BumpDetector])
@pytest.mark.parametrize("watched", [False, True])
def test_a_layer_in_xi_space(kind, watched):
    options = {"temperature": 3.0, "padding_mode": "constant", "padding_value": 90.0}
    layer = kind(2, 2, 3, M=300, learn_support=True, **options).double()
    layer.gate.data.uniform_(-0.2, 1)
    f = image(1, 2, 6, 7)
    expected = lip.xi(layer(f), 300)
    calls = []
    if watched:
        layer.register_forward_hook(lambda *_: calls.append(1))
    close(layer.in_xi_space(lip.xi(f, 300)), expected, 1e-8)
    assert len(calls) == watched
