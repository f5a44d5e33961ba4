"""A quantile whose rank is learnt."""

import pytest
import torch
from support import close

from lmm_torch import functional as F
from lmm_torch import nn, probes


@pytest.mark.parametrize("hidden", [0.1, 0.78])
def test_a_hidden_rank_is_found(hidden):
    layer = nn.Quantile.from_probe(probes.box(5), learnable=False, learn_q=True)
    optimizer = torch.optim.Adam([layer.q_logit], 0.1, (0.5, 0.9))
    f = 255 * torch.rand(2, 1, 20, 20)
    target = F.quantile(f, probes.box(5), hidden, padding="valid")
    for _ in range(60):
        optimizer.zero_grad()
        loss = (layer(f)[..., 2:-2, 2:-2] - target).square().mean()
        loss.backward()
        optimizer.step()
    assert (int(layer.q * 25), loss.item()) == (int(hidden * 25), pytest.approx(0, abs=1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 2])
def test_a_graph_gives_what_the_kernels_do(groups):
    support = torch.rand(4, 2 // groups, 3, 3) < 0.8
    layer = nn.Quantile(2, 4, 3, 0.31, groups=groups, stride=2, support=support, learn_q=True)
    f = 255 * torch.rand(2, 2, 9, 11)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    close(layer(f), F.quantile(f, layer.probe, 0.31, groups=groups, stride=2), 1e-5)
    close(compiled(f), layer(f), 1e-4)
    grads = [torch.autograd.grad(each(f).mean(), layer.q_logit)[0] for each in (layer, compiled)]
    close(*grads, 1e-3)
