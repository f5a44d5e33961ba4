"""Betti numbers and their matching, against SciPy and against linear algebra by its definition."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.measure import euler_number
from support import close, random_map

from lmm_torch import metrics, probes

pytestmark = pytest.mark.usefixtures("backend")
sizes = pytest.mark.parametrize("size", [(13, 17), (5, 7, 9), (1, 7, 9), (1, 9)], ids=str)
connectivities = pytest.mark.parametrize("corners", [True, False])


def footprint(dims, corners):
    return probes.box((3,) * dims) if corners else probes.diamond(1, dims)


def betti_by_scipy(mask, corners):
    own, other = (footprint(mask.ndim, each) for each in (corners, not corners))
    parts = ndimage.label(mask, own)[1]
    enclosed = ndimage.label(~np.pad(mask, 1), other)[1] - 1
    if mask.ndim == 2:
        return [parts, enclosed]
    return [parts, parts + enclosed - euler_number(mask, 3 if corners else 1), enclosed]


@sizes
@connectivities
def test_betti_numbers_equal_scipys(size, corners):
    masks = torch.rand(5, 1, *size) < torch.linspace(0, 1, 5).view(5, *[1] * (len(size) + 1))
    found = metrics.betti_numbers(masks, footprint(len(size), corners))
    assert found.tolist() == [[betti_by_scipy(mask[0].numpy(), corners)] for mask in masks]


def torus(centre=12):
    z, y, x = torch.meshgrid([torch.arange(n) for n in (9, 25, 50)], indexing="ij")
    return torch.hypot(torch.hypot(y - 12.0, x - 1.0 * centre) - 7, z - 4.0) < 2.5


def test_a_torus_and_a_shell():
    shell = probes.ball(4) & ~torch.nn.functional.pad(probes.ball(2), (2,) * 6)
    assert metrics.betti_numbers(torus(), dims=3).tolist() == [1, 1, 0]
    assert metrics.betti_numbers(shell, dims=3).tolist() == [1, 0, 1]


@sizes
@connectivities
def test_the_error_is_the_difference_for_each_class(size, corners):
    prediction, target = (random_map(size, 3, 0.6)[None] for _ in range(2))
    found = metrics.betti_error(prediction, target, 4, footprint(len(size), corners))[0]
    for number in range(3):
        ours, theirs = (
            betti_by_scipy(y[0].numpy() == number, corners) for y in (prediction, target)
        )
        close(found[number], np.abs(np.subtract(ours, theirs)))
    assert found[3].isnan().all()


def complex_of(mask, corners):
    """Its cells, at doubled coordinates: a cell spans the axes on which these are odd."""
    grid = np.zeros([2 * n + 1 for n in mask.shape], bool)
    if corners:
        grid[(slice(1, None, 2),) * mask.ndim] = mask
        grid = ndimage.binary_dilation(grid, np.ones((3,) * mask.ndim))
        return set(map(tuple, np.argwhere(grid).tolist()))
    return {
        cell
        for cell in np.ndindex(*(2 * n - 1 for n in mask.shape))
        if mask[tuple(slice(at // 2, (at + 1) // 2 + 1) for at in cell)].all()
    }


def faces_of(cell):
    odd = [axis for axis, at in enumerate(cell) if at % 2]
    return [(*cell[:a], cell[a] + way, *cell[a + 1 :]) for a in odd for way in (-1, 1)]


def reduced(chains):
    """Gaussian elimination on bits: the chains by their highest bit."""
    basis = {}
    for chain in chains:
        while chain and chain.bit_length() in basis:
            chain ^= basis[chain.bit_length()]
        if chain:
            basis[chain.bit_length()] = chain
    return basis


def matches_by_algebra(first, second, corners, dimension):
    """The last cells that the cycles of both masks keep, modulo the union's boundaries."""
    union = complex_of(first | second, corners)

    def sweep(cell):
        return [(at + 1) // 2 for at in cell], [at % 2 for at in cell][::-1]

    bits = {cell: 1 << n for n, cell in enumerate(sorted(union, key=sweep))}

    def of_dimension(cells, dimension):
        return [cell for cell in cells if sum(at % 2 for at in cell) == dimension]

    def boundary(cell):
        return sum(bits[face] for face in faces_of(cell))

    trivial = list(reduced(map(boundary, of_dimension(union, dimension + 1))).values())
    last_cells = []
    for mask in (first, second):
        cells = of_dimension(complex_of(mask, corners), dimension)
        # A chain rides below its boundary, and is a cycle once that has cancelled.
        both = reduced(boundary(cell) << len(bits) | bits[cell] for cell in cells)
        cycles = [chain for top, chain in both.items() if top <= len(bits)]
        last_cells.append(reduced(trivial + cycles).keys())
    return len(last_cells[0] & last_cells[1]) - len(trivial)


@pytest.mark.parametrize("size", [(15, 17), (5, 7, 9)], ids=str)
@pytest.mark.parametrize("share", [0.3, 0.55, 0.8])
@connectivities
def test_the_matching_equals_that_by_linear_algebra(size, share, corners):
    target = torch.rand(size) < share
    prediction = target ^ (torch.rand(size) < 0.1)
    masks = (prediction.numpy(), target.numpy())
    features = np.add(*(betti_by_scipy(mask, corners) for mask in masks))
    matches = [matches_by_algebra(*masks, corners, n) for n in range(len(size))]
    maps = (prediction[None, None], target[None, None])
    found = metrics.betti_matching_error(*maps, footprint=footprint(len(size), corners))
    close(found[0, 0], features - 2 * np.array(matches))


def test_a_ring_in_another_place_is_no_match():
    target = torus()[None, None]
    for centre, expected in [(13, [0, 0, 0]), (37, [2, 2, 0])]:
        prediction = torus(centre)[None, None]
        assert metrics.betti_error(prediction, target).tolist() == [[[0, 0, 0]]]
        assert metrics.betti_matching_error(prediction, target).tolist() == [[expected]]


@pytest.mark.parametrize("score", [metrics.betti_error, metrics.betti_matching_error])
def test_absent_classes_and_ignored_pixels(score):
    target = torch.zeros(1, 9, 9).long()
    target[:, 1:4, 1:4] = 1
    target[:, 2, 2] = 0
    target[:, 6:] = 255
    prediction = 2 * (target == 255) * torch.randint(2, target.shape)
    expected = torch.tensor([[1, 1], [math.nan] * 2])
    close(score(prediction, target, 3, ignore_index=255, include_background=False)[0], expected)


def test_other_connectivities_and_signals_are_refused():
    mask = torch.ones(1, 1, 4, 4, 4).bool()
    edges = torch.from_numpy(ndimage.generate_binary_structure(3, 2))
    for given, dims in itertools.product([edges, probes.box(5)], [None, 3]):
        with pytest.raises(ValueError, match=r"probes\.box"):
            metrics.betti_numbers(mask, given, dims)
    with pytest.raises(ValueError, match="2 or 3"):
        metrics.betti_numbers(mask, dims=1)
