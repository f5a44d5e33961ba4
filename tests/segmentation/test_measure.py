"""Shapes of known size, drawn from their equations."""

import csv
import math

import pytest
import torch

from lmm_torch import data, models, segmentation

ANGLES = [0, 7, 15, 22.5, 30, 37, 45, 60, 80, 90, 110, 135, 160]


def axes(angle, side=200):
    """Coordinates along and across a direction, from a point near the middle."""
    y, x = torch.meshgrid(torch.arange(side) - 99.7, torch.arange(side) - 100.4, indexing="ij")
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return x * cos + y * sin, y * cos - x * sin


def bar(angle, length, width):
    along, across = axes(angle)
    return (along.abs() < length / 2) & (across.abs() < width / 2)


def worm(angle, length, width):
    along, across = axes(angle)
    return torch.hypot((along.abs() - (length - width) / 2).relu(), across) < width / 2


def near(expected):
    return pytest.approx(expected, rel=0.05, abs=1)


@pytest.mark.parametrize("draw", [bar, worm])
@pytest.mark.parametrize(("length", "width"), [(150, 2), (120, 3), (40, 6), (100, 9), (160, 21)])
def test_straight_shapes_at_any_angle(draw, length, width):
    for angle in ANGLES:
        mask = draw(angle, length, width)
        (found,) = segmentation.measure(mask)
        assert (found.length, found.ends, angle) == (near(length), 2, angle)
        assert (found.mean_width, found.max_width, angle) == (near(width), near(width), angle)
        assert (found.area, found.touches_border) == (mask.sum(), False)
        assert (found.x, found.y) == (near(100.4), near(99.7))


@pytest.mark.parametrize("width", [2, 5, 12])
def test_rings_arcs_and_crosses(width):
    x, y = axes(20)
    ring = (torch.hypot(x, y) - 60).abs() < width / 2
    cross = bar(20, 150, width) | bar(110, 150, width)
    for mask, length, ends in ((ring, 377, 0), (ring & (x > 0), 188.5, 2), (cross, 300, 4)):
        (found,) = segmentation.measure(mask)
        assert (found.length, found.mean_width, found.ends) == (near(length), near(width), ends)


@pytest.mark.parametrize(("long", "short"), [(30, 30), (41, 41), (60, 30), (90, 20)])
def test_discs_and_ellipses(long, short):
    for angle in ANGLES:
        along, across = axes(angle)
        (found,) = segmentation.measure(torch.hypot(along / long, across / short) < 0.5)
        assert (found.length, found.max_width, angle) == (near(long), near(short), angle)


def test_classes_units_and_the_smallest_objects():
    mask = torch.zeros(9, 30, dtype=torch.int64)
    mask[0, 0] = 2
    mask[4, 5:25] = 1
    line, dot = segmentation.measure(mask, pixel_size=0.5)
    assert line[:6] == pytest.approx((1, 5, 10, 0.5, 0.5, 2), abs=0.15)
    assert dot == (2, 0.25, 0.5, 0.5, 0.5, 0, 0, 0, True)
    assert segmentation.measure(mask * 0) == []


def test_noise_gives_finite_sizes_that_add_up():
    mask = torch.rand(60, 60) < 0.45
    found = segmentation.measure(mask)
    assert sum(each.area for each in found) == mask.sum()
    assert all(0 < each.mean_width <= each.max_width and each.length > 0 for each in found)


@pytest.mark.parametrize(
    ("mask", "size", "cause"),
    [
        (torch.rand(3, 3), 1, "bool or class"),
        (torch.ones(2, 3, 3).bool(), 1, "one picture"),
        (torch.ones(3, 3).bool(), 0, "positive"),
    ],
)
def test_bad_input(mask, size, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        segmentation.measure(mask, size)


@pytest.fixture
def bright(tmp_path, monkeypatch):
    """Flags for a model that marks what is bright."""
    net = torch.nn.Conv2d(3, 1, 1)
    net.load_state_dict({"weight": torch.ones(1, 3, 1, 1), "bias": torch.tensor([-1.5])})
    trained = models.Trained(net, classes=data.Classes((0, 1), names=("ground", "1-2")))
    monkeypatch.setattr(models, "load", lambda *_: trained)
    return ["--model=bright", f"--out={tmp_path}/out", "--measure"]


def test_the_command_writes_a_row_per_object(run, bright, tmp_path):
    data.write_image(bar(30, 100, 9), tmp_path / "in/=1+1.png")
    data.write_image(torch.zeros(9, 9).bool(), tmp_path / "in/empty.png")
    table = tmp_path / "out/measurements.csv"
    assert run("segment", tmp_path / "in/empty.png", *bright)[0] == 0
    assert len(table.read_text("utf-8-sig").splitlines()) == 1
    assert run("segment", tmp_path / "in", *bright, "--pixel-size=2")[0] == 0
    (row,) = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert (row["file"], row["class"]) == ("'=1+1.png", "'1-2")
    assert (float(row["length"]), float(row["area"])) == (near(200), near(3600))

    table.write_text("my own table")
    assert run("segment", tmp_path / "in", *bright)[0] == 1
    assert table.read_text() == "my own table"
    assert "--measure" in run("segment", tmp_path / "in", *bright[:2], "--pixel-size=2")[2][0]
