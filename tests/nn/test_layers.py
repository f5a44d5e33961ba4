"""Layers as modules: their arguments, their stored form, and that they learn."""

import copy
import math
import pickle

import pytest
import safetensors.torch
import torch
from support import INF, close, image, probe

from lmm_torch import functional as F
from lmm_torch import lip, nn, probes

LAYERS = {
    nn.Dilation: (F.dilation, {}),
    nn.Erosion: (F.erosion, {}),
    nn.Opening: (F.opening, {}),
    nn.Closing: (F.closing, {}),
    nn.Gradient: (F.gradient, {}),
    nn.TopHat: (F.top_hat, {}),
    nn.BottomHat: (F.bottom_hat, {}),
    nn.RankMin: (F.rank_min, {"k": 2}),
    nn.RankMax: (F.rank_max, {"k": 2}),
    nn.Median: (F.median, {}),
    nn.Quantile: (F.quantile, {"q": 0.3}),
    nn.AsplundDistance: (F.asplund_distance, {"tolerance": 0.8}),
    nn.BumpDetector: (F.bump_detector, {"k": 2}),
    nn.OpeningDifference: (F.opening_difference, {}),
}


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("M", [256, INF])
def test_from_probe_is_the_function(kind, M):
    operator, own = LAYERS[kind]
    f, parts = image(2, 3, 8, 9), [probe(3 + n, 4) for n in range(kind._parts())]
    layer = kind.from_probe(*parts, channels=3, M=M, learnable=False, **own)
    close(layer(f), operator(f, *parts, M=M, **own))
    assert not any(parameter.requires_grad for parameter in layer.parameters())
    close(kind.from_probe(layer.probe, channels=3, M=M, **own)(f).detach(), layer(f))


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_shapes_are_a_convolutions(kind, axes):
    settings = {"kernel_size": (3,) * axes, "stride": 2, "padding": 1, "groups": 2}
    layer, convolution = kind(2, 4, **settings), getattr(torch.nn, f"Conv{axes}d")(2, 4, **settings)
    f = image(3, 2, *(7,) * axes, dtype=torch.float32)
    assert layer(f).shape == convolution(f).shape
    close(layer(f[0]), layer(f)[0], 0)
    layer(f).sum().backward()
    assert layer.weight.grad.any()


def test_weight_is_a_density():
    layer = nn.Dilation.from_probe(torch.tensor([128.0, -INF]))
    close(layer.weight.detach().flatten()[0], torch.tensor(2.0).log(), 1e-6)
    layer.weight.data += 1e6
    assert layer.probe.flatten().tolist() == [256, -INF]


def test_repr():
    layer = nn.RankMin(2, 4, 3, k=2, stride=2, groups=2)
    assert repr(layer) == "RankMin(2, 4, kernel_size=(3, 3), k=2, M=256, stride=2, groups=2)"


def test_scale_layers_undo_each_other():
    picture = torch.rand(2, 3, 4, 4)
    close(nn.ToLIP()(picture), 255 - 255 * picture, 1e-4)
    close(nn.FromLIP()(nn.ToLIP()(picture)), picture, 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Dilation(3, 4, 3, groups=2), "multiples of groups"),
        (lambda: nn.Opening(2, 2, 3, groups=1), "depthwise"),
        (lambda: nn.RankMin(1, 1, 3, k=10), "k must be"),
        (lambda: nn.Dilation(1, 1, (3, 3, 3, 3)), "kernel_size"),
        (lambda: nn.Dilation(1, 1, 3, padding_mode="zeros"), "padding_mode"),
        (lambda: nn.Dilation(1, 1, 3, init="kaiming"), "init"),
        (lambda: nn.Dilation(1, 1, 3, support=probes.box(4)), "support"),
        (lambda: nn.Dilation.from_probe(torch.tensor([256.0])), "below M"),
        (lambda: nn.BumpDetector.from_probe(probe(3), probe(3)), "3 probe"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_copies_and_stored_forms():
    layer = nn.RankMax(2, 2, 3, 2, support=probes.diamond(1), learn_support=True, temperature=2.0)
    f, fresh = image(1, 2, 6, 6), nn.RankMax(2, 2, 3, 2, learn_support=True)
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(layer.state_dict())))
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), fresh):
        close(twin(f), layer(f), 0)


def test_a_state_dict_keeps_its_meaning_or_is_refused():
    layer = nn.Dilation(1, 1, 3, M=INF)
    before, state = layer.weight.clone(), nn.Dilation(1, 1, 3).state_dict()
    with pytest.raises(RuntimeError, match=r"saved with M=256.*has M=inf"):
        layer.load_state_dict(state, strict=False)
    assert torch.equal(layer.weight, before)
    state["_extra_state"][0] = 4
    with pytest.raises(RuntimeError, match="newer"):
        nn.Dilation(1, 1, 3).load_state_dict(state)


def test_the_first_state_format_loads():
    layer = nn.Erosion(1, 1, (2,))
    layer.load_state_dict(
        {
            "weight": torch.tensor([[[0.0, 2.0]]]).exp2().log() / 2,
            "support": torch.tensor([[[False, True]]]),
            "_extra_state": torch.tensor([1, 256, 0], dtype=torch.float64),
        }
    )
    close(layer.probe.detach(), [[[-INF, 128]]], 1e-6)


def fit(layer, target, steps, penalty=0.0, **adam):
    optimizer, losses = torch.optim.Adam(layer.parameters(), **adam), []
    for _ in range(steps):
        f = image(4, layer.in_channels, 16, 16, dtype=torch.float32)
        loss = (layer(f) - target(f)).abs().mean()
        losses.append(loss.item())
        optimizer.zero_grad()
        (loss + (penalty * layer.support_penalty() if penalty else 0)).backward()
        optimizer.step()
    return losses


@pytest.mark.parametrize("init", ["random", "flat", "paraboloid"])
def test_default_learning_rate_finds_a_probe(init):
    b, layer = probe(3, 3, holes=0, dtype=torch.float32) / 2, nn.Erosion(1, 1, 3, init=init)
    fit(layer, lambda f: F.erosion(f, b), 300)
    assert (layer.probe[0, 0] - b).abs().max() < 1


def test_a_temperature_reaches_taps_that_never_win():
    layer, f = nn.Dilation.from_probe(torch.tensor([0.0, -300, 0])), image(1, 1, 50) / 10
    for progress, reached in ((0, True), (1, False)):
        nn.anneal_temperature(torch.nn.Sequential(layer), progress, 50, 1)
        assert bool(torch.autograd.grad(layer(f).sum(), layer.weight)[0].all()) == reached
    assert nn.anneal_temperature(layer, 0.5, 100, 1) == pytest.approx(10)


def test_a_support_is_learned():
    hidden, layer = probes.diamond(1), nn.Dilation(1, 1, 3, learn_support=True, init="flat")
    layer.weight.requires_grad_(False)
    fit(layer, lambda f: F.dilation(f, hidden), 200, penalty=0.05, lr=0.01)
    assert torch.equal(layer.probe[0, 0].isfinite(), hidden)


def test_closed_gates_leave_a_rank_its_points():
    layer = nn.RankMin(1, 1, 3, 4, learn_support=True)
    layer.gate.data = -torch.arange(9.0).view(1, 1, 3, 3)
    assert layer.probe.isfinite().sum() == 4


def test_paraboloid_has_three_parameters_and_learns():
    b = -torch.arange(-2.0, 3).square()
    b = lip.xi_inverse(4 * b[:, None] + 1.5 * b + 9)
    layer = nn.parametrizations.paraboloid(nn.Dilation(1, 1, 5))
    assert sum(parameter.numel() for parameter in layer.parameters()) == 3
    fit(layer, lambda f: F.dilation(f, b), 300)
    assert (layer.probe[0, 0] - b).abs().max() < 1


def test_oriented_ridges_are_turned_copies():
    layer = nn.parametrizations.oriented_ridge(nn.TopHat(1, 8, 7), orientations=4)
    assert sum(parameter.numel() for parameter in layer.parameters()) == 8
    close(layer.probe[2, 0], layer.probe[0, 0].T, 1e-4)
    assert layer.probe[0, 0, 3, 0] > layer.probe[0, 0, 0, 3] + 20
    layer(image(1, 1, 12, 12)).sum().backward()
    assert layer.parametrizations.weight.original.grad.all()


def test_the_state_is_exact_without_float64():
    layer, fresh = nn.Dilation(1, 1, 3, M=300.1, temperature=0.1), nn.Dilation(1, 1, 3, M=300.1)
    assert torch.float64 not in {value.dtype for value in layer.state_dict().values()}
    fresh.load_state_dict(layer.state_dict())
    assert fresh.temperature == 0.1


@pytest.mark.parametrize("learn_support", [False, True])
def test_a_probe_that_is_a_pixel_off_is_shifted_into_place(learn_support):
    hook = torch.zeros(2, 1, 5, 5, dtype=torch.bool)
    hook[..., 1:4, 2] = hook[..., 3, 1] = True
    hidden = torch.where(hook, 0.0, -9.0)
    f = torch.rand(4, 2, 12, 12)
    target = F.opening(f, hidden, M=math.inf, groups=2)
    off = torch.stack([hidden[0].roll((1, 1), (1, 2)), hidden[1].roll(2, 2)])
    layer = nn.Opening.from_probe(off, groups=2, M=math.inf, learn_support=learn_support)
    nn.shift_probes(layer, lambda: (layer(f) - target).square().mean())
    close(layer.weight, hidden)


@pytest.mark.parametrize("kind", [nn.TopHat, nn.OpeningDifference])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_outputs_that_are_no_multiple_of_the_inputs_each_see_one_input(kind, layout):
    layer = kind(3, 8, 3, stride=2, padding=1, M=256)
    f = (200 * torch.rand(2, 3, 9, 10)).contiguous(memory_format=layout)
    found = layer(f)
    assert found.is_contiguous(memory_format=layout)
    found.sum().backward()
    for output, source in enumerate([0, 0, 0, 1, 1, 1, 2, 2]):
        alone = kind(1, 1, 3, stride=2, padding=1, M=256)
        with torch.no_grad():
            alone.weight.copy_(layer.weight.narrow(-4, output, 1))
        expected = alone(f[:, source, None])
        expected.sum().backward()
        torch.testing.assert_close(found[:, output, None], expected, atol=1e-3, rtol=1e-4)
        torch.testing.assert_close(
            layer.weight.grad.narrow(-4, output, 1), alone.weight.grad, atol=1e-2, rtol=1e-4
        )
