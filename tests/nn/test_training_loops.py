"""Layers in the loops, and with the arguments, that people use for convolutions."""

import copy

import pytest
import timm
import torch
from support import INF, ROOT, close
from torch.optim import swa_utils

from lmm_torch import nn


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
