"""Layers in the loops, and with the arguments, that people use for convolutions."""

import copy

import pytest
import timm.optim
import timm.utils
import torch
from support import INF, ROOT, close
from torch.optim import swa_utils

from lmm_torch import MorphologyWarning, nn


def averaged(model):
    ema = swa_utils.AveragedModel(model, avg_fn=swa_utils.get_ema_avg_fn(0.5), use_buffers=True)
    return ema, ema.update_parameters


def timms(model):
    ema = timm.utils.ModelEmaV3(model, decay=0.5)
    return ema, ema.update


@pytest.mark.parametrize("average", [averaged, timms])
@pytest.mark.parametrize("M", [256, INF])
def test_an_average_of_the_model_follows_its_temperature(average, M):
    model = torch.nn.Sequential(nn.Dilation(1, 2, 3, M=M, temperature=8.0))
    ema, update = average(model)
    update(model)
    nn.set_temperature(model, 0.25)
    for _ in range(30):
        update(model)
    f = torch.rand(1, 1, 6, 6) * 20
    close(ema(f), model(f), 1e-4)
    fresh = torch.nn.Sequential(nn.Dilation(1, 2, 3, M=M))
    fresh.load_state_dict(ema.module.state_dict())
    assert fresh[0].temperature == pytest.approx(0.25)


def test_a_copy_keeps_its_own_temperature():
    layer = nn.Dilation(1, 1, 3, temperature=0.1)
    twin = copy.deepcopy(layer).half()
    layer.temperature = 2.0
    assert twin.temperature == 0.1


def test_two_classical_state_dicts_interpolate():
    first, second, mixed = (nn.Dilation(1, 1, 3, M=INF, temperature=t) for t in (1.0, 3.0, 0.0))
    state = {
        name: torch.lerp(value, second.state_dict()[name], 0.25)
        if value.is_floating_point()
        else value
        for name, value in first.state_dict().items()
    }
    mixed.load_state_dict(state)
    assert mixed.temperature == 1.5
    close(mixed.weight, 0.75 * first.weight + 0.25 * second.weight, 1e-6)


def test_the_second_state_format_loads():
    stored = torch.load(ROOT / "tests/stored/layer_state_2.pt")
    layer = nn.Dilation(2, 2, 3, learn_support=True)
    layer.load_state_dict(stored["state"])
    assert layer.temperature == 0.3
    close(layer(stored["input"]).detach(), stored["output"], 1e-4)


@pytest.mark.parametrize("kind", [nn.Dilation, nn.Erosion, nn.Opening, nn.Gradient, nn.TopHat])
@pytest.mark.parametrize("M", [256, INF])
@pytest.mark.parametrize("temperature", [0, 1])
def test_a_lone_open_gate_in_a_corner_leaves_the_border_finite(kind, M, temperature):
    layer = kind(1, 1, 3, M=M, learn_support=True, temperature=temperature)
    layer.gate.data.fill_(-1)[..., 0, 0] = 1
    f = (torch.rand(1, 1, 5, 5) * 100).requires_grad_()
    found = layer(f)
    found.sum().backward()
    assert found.abs().max() < 200
    assert all(x.grad.isfinite().all() for x in (f, layer.weight, layer.gate))


@pytest.mark.parametrize("kind", [nn.Dilation, nn.SMorph, nn.Median])
def test_conv2ds_arguments_in_its_order(kind):
    arguments = (4, 6, 3, 2, 1, 2, 2, False)
    f = 255 * torch.rand(2, 4, 11, 12)
    assert kind(*arguments)(f).shape == torch.nn.Conv2d(*arguments)(f).shape
    assert kind(4, 4, 3, dilation=2, bias=False).dilation_rate == 2
    with pytest.raises(ValueError, match="heights of a probe already"):
        kind(4, 4, 3, bias=True)
    with pytest.raises(ValueError, match="expected 4 channels, got 8"):
        kind(4, 4, 3)(torch.rand(1, 8, 5, 5))


def test_features_at_the_default_scale_get_one_warning():
    features = torch.nn.Conv2d(1, 2, 1)(torch.randn(2, 1, 5, 5)).relu() + 1
    layer = nn.Dilation(2, 2, 3)
    with pytest.warns(MorphologyWarning, match="M=math.inf"):
        layer(features)
    for quiet in (layer, nn.Dilation(2, 2, 3, M=256), nn.Dilation(2, 2, 3, M=INF)):
        quiet(features)  # A warning is an error in these tests.


def test_a_pool_without_groups_gets_a_warning():
    with pytest.warns(MorphologyWarning, match="groups=8"):
        nn.Dilation(8, 8, 2, 2)
    assert nn.Dilation(8, 8, 2, 2, groups=1).groups == 1


def test_mixed_classical_channels_start_unlike():
    outputs = nn.Dilation(32, 32, 3, M=INF)(torch.randn(8, 32, 12, 12).relu()).detach()
    alike = outputs.transpose(0, 1).flatten(1).corrcoef()
    assert alike.median() < 0.6


def test_timm_leaves_gates_and_probes_out_of_the_decay():
    model = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 1), nn.Erosion(2, 2, 3, learn_support=True))
    model.no_weight_decay = lambda: nn.no_weight_decay(model)
    optimizer = timm.optim.create_optimizer_v2(model, "adamw", weight_decay=0.1)
    decayed = [p for g in optimizer.param_groups if g["weight_decay"] for p in g["params"]]
    assert [id(parameter) for parameter in decayed] == [id(model[0].weight)]
    assert model[1].no_weight_decay() == {"weight", "gate"}


@pytest.mark.parametrize("average", [None, torch.optim.swa_utils.get_ema_multi_avg_fn(0.5)])
def test_a_model_is_averaged_with_its_buffers(average):
    cross = torch.tensor([[0, 1, 0], [1, 1, 1], [0, 1, 0]]).bool()
    model = torch.nn.Sequential(nn.Dilation(1, 1, 3, support=cross), nn.HDome(1))
    averaged = torch.optim.swa_utils.AveragedModel(model, multi_avg_fn=average, use_buffers=True)
    for height in (0.0, 0.2):
        torch.nn.init.constant_(model[0].weight, height)
        averaged.update_parameters(model)
    assert averaged.module[0].weight.unique().item() == pytest.approx(0.1)
    assert torch.equal(averaged.module.state_dict()["0.support"][0, 0], cross)


def test_a_ridge_turns_its_support_with_its_heights():
    probe = nn.parametrizations.oriented_ridge(nn.BumpDetector(1, 4, 7), 4).probe.detach()
    torch.testing.assert_close(probe[:, 2], probe[:, 0].rot90(-1, (-2, -1)), atol=1e-3, rtol=0)
    assert torch.equal(
        probe[1, 1, 0].isfinite(), torch.eye(7).flip(0).bool() & probe[1, 1, 0].isfinite()
    )
    assert probe[1, 1, 0].isfinite().sum() == 5
