"""Geodesic distances, against SciPy's Dijkstra on the pixel graph."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import sparse
from support import close

from lmm_torch import functional as F
from lmm_torch import lip


def dijkstra(u, seeds, spacing, weight):
    places = np.arange(u.numel()).reshape(u.shape)
    levels = u.numpy().ravel()
    edges = []
    for offset in filter(any, itertools.product((-1, 0, 1), repeat=u.dim())):
        there = np.pad(places, 1, constant_values=-1)
        there = there[tuple(slice(1 + d, 1 + d + n) for d, n in zip(offset, u.shape, strict=True))]
        first, second = places[there >= 0], there[there >= 0]
        length = np.linalg.norm(np.multiply(offset, spacing))
        edges.append([length + weight * abs(levels[first] - levels[second]), first, second])
    costs, first, second = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_matrix((costs, (first, second)))
    found = sparse.csgraph.dijkstra(graph, indices=places[seeds.numpy()], min_only=True)
    return torch.from_numpy(found).view(u.shape)


@pytest.mark.parametrize("size", [(17,), (13, 19), (5, 7, 9)], ids=str)
@pytest.mark.parametrize("weight", [0, 0.1, 40])
def test_random_pictures(size, weight, backend):
    f = 250 * torch.rand(2, *size).double()
    seeds = torch.rand(2, *size) < 0.02
    seeds.view(2, -1)[:, 3] = True
    spacings = [(1, 1, 1)[: len(size)], (2, 0.3, 1.1)[: len(size)]]
    found = F.geodesic_distance(f, seeds, spacings, weight=weight)
    for n, spacing in enumerate(spacings):
        close(found[n], dijkstra(-256 * (1 - f[n] / 256).log(), seeds[n], spacing, weight))


def test_a_path_follows_a_spiral():
    rows, columns = torch.meshgrid([torch.arange(-60.0, 61).double()] * 2, indexing="ij")
    turn = torch.hypot(rows, columns) / 8 - torch.atan2(rows, columns) / (2 * math.pi)
    f = 5000 * (turn % 1 < 0.5).double()
    seeds = (rows == 0) & (columns == 6)
    found = F.geodesic_distance(f, seeds, M=math.inf)
    close(found, dijkstra(f, seeds, (1, 1), 1))
    assert found[f == 0].median() > 500


@pytest.mark.parametrize("c", [200, -40])
def test_exposure_cancels(c):
    f = 40 + 200 * torch.rand(20, 30).double()
    seeds = torch.eye(20, 30).bool()
    close(F.geodesic_distance(lip.add(f, c), seeds), F.geodesic_distance(f, seeds), 1e-8)


def test_the_gradient():
    f = (200 * torch.rand(1, 1, 5, 6)).double().requires_grad_()
    seeds = torch.rand(2, 1, 5, 6) < 0.1
    seeds[..., 0, 0] = True
    assert torch.autograd.gradcheck(lambda f: F.geodesic_distance(f, seeds, weight=0.3), f)


def test_no_seed_a_black_wall_and_bad_input():
    f = torch.tensor([9.0, 9, 256, 9])
    seeds = torch.tensor([True, False, False, False])
    assert F.geodesic_distance(f, seeds).tolist() == [0, 1, math.inf, math.inf]
    assert F.geodesic_distance(f, seeds & False).isinf().all()
    with pytest.raises(ValueError, match="NaN"):
        F.geodesic_distance(f * math.nan, seeds)
    with pytest.raises(ValueError, match="do not fit"):
        F.geodesic_distance(f, seeds[1:])


def test_no_path_crosses_black_even_if_edges_cost_nothing():
    f = torch.tensor([0.0, 90, 256, 0])
    found = F.geodesic_distance(f, torch.tensor([True, False, False, False]), weight=0)
    assert found.tolist() == [0, 1, torch.inf, torch.inf]
