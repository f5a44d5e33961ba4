"""Drawn lines, trees, rings and helices, whose lengths and widths are known."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import ndimage, spatial

from lmm_torch import data, labels, metrics

ANGLES = [0, 3, 11, 22.5, 30, 37, 45, 58, 80, 90, 111, 135, 164]


def near(expected):
    return pytest.approx(expected, rel=0.05, abs=1)


def tube(curves, width, size, spacing=1):
    """All that lies within half the width of some curves, which are rows of points."""
    places = np.indices(size).reshape(len(size), -1).T * spacing
    far = spatial.KDTree(np.concatenate(curves)).query(places, distance_upper_bound=width / 2)[0]
    return torch.from_numpy(np.isfinite(far).reshape(size))


def ray(start, degrees, length):
    direction = np.array([math.sin(math.radians(degrees)), math.cos(math.radians(degrees))])
    return np.linspace(start, start + length * direction, 5 * round(length))


MIDDLE = np.array([79.3, 80.2])
SIZE = (160, 160)


@pytest.mark.parametrize("width", [1.2, 2, 3, 6, 13])
def test_a_straight_line_at_any_angle(width):
    for angle in ANGLES:
        mask = tube([ray(MIDDLE, angle, 50), ray(MIDDLE, angle + 180, 50)], width, SIZE)
        (length, found, least, tortuosity), *others = zip(
            *(
                labels.branches(mask)[name].tolist()
                for name in ("length", "width", "min_width", "tortuosity")
            ),
            strict=True,
        )
        assert (length, found, others, angle) == (near(100), near(width), [], angle)
        assert found - 1.5 < least <= found
        assert 1 <= tortuosity < 1.02


@pytest.mark.parametrize("width", [1.5, 4, 9, 15])
@pytest.mark.parametrize("between", [90, 60, 35])
def test_a_crossing_is_one_node(width, between):
    for angle in ANGLES[::2]:
        arms = [ray(MIDDLE, angle + turn, 68) for turn in (0, between, 180, 180 + between)]
        table = labels.branches(tube(arms, width, SIZE))
        assert (table["degrees"].sort().values.tolist(), angle) == ([[1, 4]] * 4, angle)
        assert table["length"].tolist() == [near(68)] * 4
        assert table["width"].tolist() == [near(width)] * 4


@pytest.mark.parametrize("width", [3, 7, 11])
def test_a_tree(width):
    for angle in ANGLES[::2]:
        fork = ray(MIDDLE + 40, angle, 25)[-1] - ray(np.zeros(2), angle, 50)[-1]
        arms = [ray(fork, angle + 180, 60), ray(fork, angle - 35, 75), ray(fork, angle + 35, 55)]
        arms += [ray(arms[2][-1], angle + turn, length) for turn, length in [(0, 45), (75, 40)]]
        table = labels.branches(tube(arms, width, (240, 240)))
        assert (sorted(table["length"].tolist()), angle) == (near([40, 45, 55, 60, 75]), angle)
        assert table["width"].tolist() == [near(width)] * 5
        assert sorted(table["nodes"].flatten().bincount()[1:].tolist()) == [1, 1, 1, 1, 3, 3]
        assert (torch.cat([table["start"], table["end"]]) - torch.tensor(fork)).norm(
            dim=1
        ).min() < 2


@pytest.mark.parametrize(("radius", "width"), [(10, 3), (30, 2), (60, 14)])
def test_a_ring_and_a_ring_with_a_tail(radius, width):
    turns = np.linspace(0, 2 * math.pi, 2000)
    circle = MIDDLE + radius * np.stack([np.sin(turns), np.cos(turns)], 1)
    table = labels.branches(tube([circle], width, SIZE))
    assert (table["length"].item(), table["width"].item()) == (
        near(2 * math.pi * radius),
        near(width),
    )
    assert (table["degrees"].tolist(), table["tortuosity"].item()) == ([[2, 2]], math.inf)
    table = labels.branches(tube([circle, ray(circle[0], 0, 50)], width, (160, 220)))
    assert sorted(table["degrees"].sort().values.tolist()) == [[1, 3], [3, 3]]
    assert sorted(table["length"].tolist()) == near([50, 2 * math.pi * radius])


@pytest.mark.parametrize(("width", "spacing"), [(3, (1, 1, 1)), (7, (1, 1, 1)), (7, (2, 0.7, 0.7))])
def test_a_helix(width, spacing):
    turns = np.linspace(0, 4 * math.pi, 2000)
    helix = np.stack([8.3 + 4 * turns, 24 + 16 * np.sin(turns), 24.4 + 16 * np.cos(turns)], 1)
    size = tuple(round(side / step) for side, step in zip((68, 50, 50), spacing, strict=True))
    table = labels.branches(tube([helix], width, size, spacing), spacing)
    length = 4 * math.pi * math.hypot(4, 16)
    assert (table["length"].item(), table["width"].item()) == (near(length), near(width))
    assert table["tortuosity"].item() == pytest.approx(length / (16 * math.pi), 0.05)


@pytest.mark.parametrize("width", [2.5, 5, 8])
def test_straight_and_crossing_tubes(width):
    rng = np.random.default_rng(0)
    for _ in range(4):
        first, second, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        lines = [31.7 + np.linspace(-26 * way, 26 * way, 300) for way in (first, second)]
        table = labels.branches(tube(lines[:1], width, (64,) * 3), dims=3)
        assert (table["length"].item(), table["width"].item()) == (near(52), near(width))
        assert table["tortuosity"].item() < 1.02
        table = labels.branches(tube(lines, width, (64,) * 3), dims=3)
        assert table["degrees"].sort().values.tolist() == [[1, 4]] * 4
        assert table["length"].tolist() == [near(26)] * 4


def comb():
    """A line of 120, with spurs of 10 and of 30, which ends in twigs of 8 and of 14."""
    line = ray(np.array([60.2, 10.3]), 0, 120)
    spurs = [ray(line[200], 90, 10), ray(line[400], 270, 30)]
    return tube([line, *spurs, ray(line[-1], 50, 8), ray(line[-1], -50, 14)], 3, SIZE)


@pytest.mark.parametrize(
    ("prune", "lengths"),
    [
        (0, [8, 10, 14, 30, 40, 40, 40]),
        (9, [10, 30, 40, 40, 54]),
        (20, [30, 54, 80]),
        (1000, [134]),
    ],
)
def test_prune_removes_spurs_and_joins_what_remains(prune, lengths):
    table = labels.branches(comb(), 0.5, prune / 2)
    assert sorted((2 * table["length"]).tolist()) == near(lengths)


@pytest.mark.parametrize("dims", [2, 3])
def test_pinholes_make_no_loop(dims):
    mask = torch.nn.functional.pad(torch.ones(*[13] * (dims - 1), 70).bool(), (2,) * 2 * dims)
    mask[(*[8] * (dims - 1), 20)] = mask[(*[slice(6, 8)] * (dims - 1), slice(40, 42))] = False
    assert labels.branches(mask, dims=dims)["length"].tolist() == [near(57)]


def test_a_narrowing_is_the_least_width():
    mask = torch.zeros(20, 80, dtype=torch.bool)
    mask[5:14, 5:75] = True
    mask[5:8, 38:42] = mask[11:14, 38:42] = False
    table = labels.branches(mask)
    assert (table["min_width"].item(), table["width"].item()) == (near(3), near(8.6))


def test_batches_classes_that_touch_and_the_map():
    y = torch.zeros(3, 1, 30, 60, dtype=torch.int64)
    y[0, 0, 5:10, 5:55] = 7
    y[0, 0, 10:13, 5:35] = 2
    y[2, 0, 3:27, 20:25] = y[2, 0, 5:15, 40:50] = 1
    table, numbers = labels.branches(y, [(1, 1), (1, 1), (2, 2)], return_map=True)
    rows = zip(
        *(table[name].tolist() for name in ("sample", "label", "branch", "width", "length")),
        strict=True,
    )
    assert list(rows) == [(0, 2, 1, 3, near(27)), (0, 7, 2, 5, near(45)), (2, 1, 1, 10, near(38))]
    assert table["nodes"].sort().values.tolist() == [[1, 2], [3, 4], [1, 2]]
    assert (numbers[0, 0, 11, 10:30] == 1).all()
    assert (numbers[0, 0, 7, 10:50] == 2).all()
    assert not numbers[y == 0].any()


@pytest.mark.parametrize("shape", [(0, 1, 5, 5), (5, 5), (1, 1, 4, 5, 5), (0, 5)])
def test_an_empty_mask_has_every_column(shape):
    full = labels.branches(
        torch.eye(5).bool().expand(*([1, 1, 1] if len(shape) == 5 else []), 5, 5)
    )
    for name, column in labels.branches(torch.zeros(shape, dtype=torch.bool)).items():
        assert (column.shape, column.dtype) == ((0, *full.pop(name).shape[1:]), column.dtype)
    assert not full


@pytest.mark.parametrize("prune", [-1, math.nan, "3"])
def test_a_bad_prune(prune):
    with pytest.raises(ValueError, match="prune"):
        labels.branches(comb(), prune=prune)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize(
    ("size", "share"), list(itertools.product([(40, 43), (9, 11, 13)], [0.2, 0.6]))
)
def test_noise_gives_a_sound_graph(size, share):
    table = labels.branches(torch.rand(size) < share, dims=len(size))
    assert table["nodes"].flatten().bincount()[table["nodes"]].equal(table["degrees"])
    is_ring = table["nodes"][:, 0] == table["nodes"][:, 1]
    assert not (table["degrees"][~is_ring] == 2).any()
    assert ((table["min_width"] > 0) & (table["width"] < 50) & table["length"].isfinite()).all()


def test_real_vessels_against_their_area_and_their_loops(real_data):
    mask = data.read_mask(data.list_images(real_data / "DRIVE/test/1st_manual")[0])
    table = labels.branches(mask)
    assert (table["length"] * table["width"]).sum().item() == pytest.approx(int(mask.sum()), 0.1)
    loops = len(table["nodes"]) - len(table["nodes"].unique()) + len(table["component"].unique())
    # The smallest holes lie within a junction.
    fewest, most = (metrics.betti_numbers(y)[1] for y in (labels.fill_holes(mask, 20), mask))
    assert fewest <= loops <= most
    x, y = table["start"].round().long().T.flip(0)
    numbers = torch.from_numpy(ndimage.label(mask, np.ones((3, 3)))[0])[y, x]
    assert ((numbers == table["component"]) | (numbers == 0)).all()
