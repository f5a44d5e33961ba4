"""Shapes of known size, drawn from their equations."""

import csv
import math
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from support import close

from lmm_torch import data, labels, models, segmentation
from lmm_torch._io import files
from lmm_torch.cli import _tables, main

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
        (torch.rand(3, 3), 1, "whole numbers"),
        (torch.ones(2, 3, 3).bool(), 1, "one picture"),
        (torch.ones(3, 3).bool(), 0, "positive"),
    ],
)
def test_bad_input(mask, size, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        segmentation.measure(mask, size)


def disc(radius):
    return torch.hypot(*axes(0)) < radius


def test_pinholes_change_only_the_area():
    whole = torch.zeros(40, 240, dtype=torch.bool)
    whole[10:25, 20:220] = True
    holed = whole.clone()
    holed[17, 50:200:30] = False
    (found,) = segmentation.measure(holed)
    assert (found.length, found.ends, found.area) == (near(200), 2, 2995)
    holed = disc(30)
    holed[[90, 100, 112], [95, 108, 92]] = False
    assert segmentation.measure(holed)[0].max_width == near(60)
    assert torch.equal(labels.split(holed), holed.long())
    (ring,) = segmentation.measure(disc(30) & ~disc(15))
    assert (ring.length, ring.max_width) == (near(45 * math.pi), near(15))


@pytest.mark.parametrize("angle", ANGLES)
def test_a_square_at_any_angle(angle):
    (found,) = segmentation.measure(bar(angle, 40, 40))
    assert (found.length, found.mean_width, found.ends) == (near(40), near(40), 0)


def test_objects_that_touch_are_measured_as_if_alone():
    classes = torch.randint(5, (7, 9)).repeat_interleave(6, 0).repeat_interleave(5, 1)
    alone = [(n, *row[1:]) for n in range(1, 5) for row in segmentation.measure(classes == n)]
    assert np.array(segmentation.measure(classes)) == pytest.approx(np.array(alone))


@pytest.mark.parametrize("width", range(1, 9))
def test_a_bar_has_its_true_width(width):
    mask = torch.zeros(20, 70, dtype=torch.bool)
    mask[5 : 5 + width, 5:65] = True
    (found,) = segmentation.measure(mask)
    assert (found.mean_width, found.max_width) == pytest.approx((width, width), 0.01)


def test_pixels_that_are_not_square():
    (lying,) = segmentation.measure(bar(0, 120, 10), (0.5, 0.25))
    (standing,) = segmentation.measure(bar(90, 120, 10), (0.5, 0.25))
    assert (lying.area, lying.length, lying.mean_width) == (150, near(30), near(5))
    assert (standing.length, standing.mean_width) == (near(60), near(2.5))


def test_an_object_that_the_region_cuts_touches_the_border():
    region = axes(0)[0] < 10
    assert segmentation.measure(disc(30) & region, region=region)[0].touches_border
    assert not segmentation.measure(disc(5), region=region)[0].touches_border


@pytest.fixture
def bright(tmp_path, monkeypatch):
    """Flags for a model that marks what is bright."""
    net = torch.nn.Conv2d(3, 1, 1)
    net.load_state_dict({"weight": torch.ones(1, 3, 1, 1), "bias": torch.tensor([-1.5])})
    trained = models.Trained(net, classes=data.Classes((0, 1), names=("ground", "1-2")))
    monkeypatch.setattr(models, "load", lambda *_: trained)
    return ["--model=bright", f"--out={tmp_path}/out", "--measure"]


def rows_of(table):
    return list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))


def test_the_command_writes_a_row_per_object(run, bright, tmp_path):
    data.write_image(bar(30, 100, 9), tmp_path / "in/=1+1.png")
    data.write_image(torch.zeros(9, 9).bool(), tmp_path / "in/empty.png")
    table = tmp_path / "out/measurements.csv"
    assert run("segment", tmp_path / "in/empty.png", *bright)[0] == 0
    assert len(table.read_text("utf-8-sig").splitlines()) == 1
    assert run("segment", tmp_path / "in", *bright, "--pixel-size=2", "--overwrite")[0] == 0
    (row,) = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert (row["file"], row["class"]) == ("'=1+1.png", "'1-2")
    assert (float(row["length"]), float(row["area"])) == (near(200), near(3600))

    counts = [(row["file"], row["count"]) for row in rows_of(tmp_path / "out/summary.csv")]
    assert counts == [("'=1+1.png", "1"), ("empty.png", "0")]

    edited = table.read_bytes() + b"checked"
    table.write_bytes(edited)
    assert run("segment", tmp_path / "in", *bright)[0] == 1
    assert table.read_bytes() == edited
    assert "--measure" in run("segment", tmp_path / "in", *bright[:2], "--pixel-size=2")[2][0]


def test_a_second_folder_does_not_replace_the_firsts_rows(run, bright, tmp_path):
    for name in "ab":
        data.write_image(disc(9), tmp_path / f"{name}.png")
    assert run("segment", tmp_path / "a.png", *bright)[0] == 0
    assert "--overwrite" in run("segment", tmp_path / "b.png", *bright)[2][0]
    assert not (tmp_path / "out/b_mask.png").exists()
    assert "agree" in run("segment", tmp_path / "a.png", *bright[:2], "--overwrite")[2][0]


def contents_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def areas_in(folder):
    tables = [rows_of(folder / f"{name}.csv") for name in ("measurements", "summary")]
    objects, summary = ({row["file"]: float(row["area"]) for row in rows} for rows in tables)
    assert objects == summary
    return objects


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError(28, "No space left on device")])
@pytest.mark.parametrize("done", ["", "a"])
def test_an_old_result_goes_only_for_its_successor(fault, done, run, bright, tmp_path, monkeypatch):
    for name in "abc":
        data.write_image(disc(9), tmp_path / f"in/{name}.png")
    run("segment", tmp_path / "in", *bright)
    before = contents_of(tmp_path / "out")
    for name in "abc":
        data.write_image(disc(5), tmp_path / f"in/{name}.png")
    drafted = files._drafted

    def failing(target, *rest):
        if target.name.endswith("_overlay.png") and target.name[0] not in done:
            raise fault
        return drafted(target, *rest)

    monkeypatch.setattr(files, "_drafted", failing)
    assert run("segment", tmp_path / "in", *bright, "--overwrite")[0] != 0
    after = contents_of(tmp_path / "out")
    assert set(after) == set(before)
    for name in "abc":
        assert (after[f"{name}_mask.png"] != before[f"{name}_mask.png"]) == (name in done)
        assert areas_in(tmp_path / "out")[f"{name}.png"] == disc(5 if name in done else 9).sum()


@pytest.mark.parametrize("command", ["measure", "segment"])
def test_a_name_that_is_too_long_fails_alone(command, run, bright, tmp_path):
    flags = bright if command == "segment" else bright[1:2]
    for name in ("a" * 244, "b"):
        data.write_image(disc(9), tmp_path / f"in/{name}.png")
    for _ in range(2):
        status, _, messages = run(command, tmp_path / "in", *flags, "--overwrite")
        assert (status, len(messages)) == (1, 1)
        assert list(areas_in(tmp_path / "out")) == ["b.png"]
        assert (tmp_path / "out/b_overlay.png").exists()


def test_the_tables_never_run_ahead(run, tmp_path, monkeypatch):
    for number in range(30):
        data.write_image(torch.rand(20, 20) > 0.9, tmp_path / f"in/{number}.png")
    replace = Path.replace
    seen = []

    def watching(draft, target):
        # A kill could come at any of these moments.
        found = replace(draft, target)
        if (tmp_path / "out/summary.csv").exists():
            listed = [row["file"][:-4].lstrip("'") for row in rows_of(tmp_path / "out/summary.csv")]
            seen.append(all((tmp_path / f"out/{name}_overlay.png").exists() for name in listed))
        return found

    monkeypatch.setattr(Path, "replace", watching)
    assert run("measure", tmp_path / "in", "--out", tmp_path / "out")[0] == 0
    assert set(seen) == {True}
    assert len(rows_of(tmp_path / "out/summary.csv")) == 30


def test_an_instance_in_two_parts_is_one_row_with_its_own_number(run, tmp_path):
    ids = np.zeros((40, 60), np.uint16)
    ids[2:12, 2:12] = ids[2:12, 30:40] = 7
    ids[20:34, 5:25] = 300
    data.write_image(torch.from_numpy(ids), tmp_path / "a.png")
    assert run("measure", tmp_path / "a.png", "--instances", "--out", tmp_path / "out")[0] == 0
    rows = rows_of(tmp_path / "out/measurements.csv")
    found = [(row["object"], float(row["area"]), float(row["x"])) for row in rows]
    assert found == [("7", 200, 20.5), ("300", 280, 14.5)]


def test_no_part_of_a_split_object_is_under_the_least_area(run, bright, tmp_path):
    data.write_image(disc(12) | disc(5).roll(17, 1), tmp_path / "a.png")
    for least, count in ((0, 2), (100, 1)):
        run("segment", tmp_path / "a.png", *bright, "--split", "--min-area", least, "--overwrite")
        areas = [float(row["area"]) for row in rows_of(tmp_path / "out/measurements.csv")]
        assert len(areas) == count
        assert min(areas) >= least


@pytest.mark.parametrize(
    ("options", "area", "unit"),
    [
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 2.5}}, 1.25, "µm"),
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "micron"}}, 0.125, "µm"),
        ({"resolution": (20000, 20000), "resolutionunit": "CENTIMETER"}, 0.0005**2, "mm"),
        ({"resolution": (300, 300), "resolutionunit": "INCH"}, 1, "px"),
        ({"resolution": (118.11, 118.11), "resolutionunit": "CENTIMETER"}, 1, "px"),
        ({"imagej": True, "resolution": (300, 300), "metadata": {"unit": "inch"}}, 1, "px"),
    ],
)
def test_a_declared_pixel_size_is_used_unless_it_is_a_printers(options, area, unit, run, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", 255 * disc(9).byte().numpy(), **options)
    assert run("measure", tmp_path / "a.tif", "--out", tmp_path / "out")[0] == 0
    for table in ("measurements", "summary"):
        (row,) = rows_of(tmp_path / f"out/{table}.csv")
        assert float(row["area"]) == pytest.approx(area * int(disc(9).sum()), 1e-3)
        assert row["unit"] == unit


def test_the_overlay_is_translucent_and_numbered(run, bright, tmp_path):
    tones = torch.where(axes(0)[0] < 0, 160, 240) * disc(40)
    data.write_image(tones.byte(), tmp_path / "a.png")
    run("segment", tmp_path / "a.png", *bright)
    overlay = data.read_image(tmp_path / "out/a_overlay.png").float()
    close(overlay[:, 100, 130] - overlay[:, 100, 70], [56] * 3, 0.03)
    assert overlay[:, 94:106, 94:106].amax(0).min() < 40  # The number's black rim.


def test_labels_and_masks_are_measured_as_segment_measures(run, bright, tmp_path):
    data.write_image(disc(9) | bar(90, 150, 5).roll(60, 1), tmp_path / "set/images/a.png")
    data.write_image(disc(9) | bar(90, 150, 5).roll(60, 1), tmp_path / "set/labels/a.png")
    run("segment", tmp_path / "set/images", *bright, "--pixel-size=0.25,0.5")
    expected = [list(row.values())[2:12] for row in rows_of(tmp_path / "out/measurements.csv")]
    assert float(expected[0][2]) == near(75)
    for n, given in enumerate(["set", "set/labels", "out"]):
        words = ["--out", tmp_path / str(n), "--pixel-size=0.25,0.5"]
        assert run("measure", tmp_path / given, *words)[0] == 0
        found = rows_of(tmp_path / f"{n}/measurements.csv")
        assert [list(row.values())[2:12] for row in found] == expected


def test_intensities_follow_the_old_columns_in_the_files_own_numbers(run, tmp_path):
    counts = torch.randint(3000, (200, 200))
    colours = torch.randint(256, (3, 200, 200)).byte()
    for name, picture in {"a": counts.to(torch.uint16), "b": colours}.items():
        data.write_image(picture, tmp_path / f"images/{name}.png")
        data.write_image(disc(9), tmp_path / f"labels/{name}.png")
    assert run("measure", tmp_path, "--out", tmp_path / "out")[0] == 0
    grey, colour = rows_of(tmp_path / "out/measurements.csv")
    assert list(grey)[:12] == [
        "file",
        "class",
        "object",
        *segmentation.Measurement._fields[1:],
        "unit",
    ]
    assert float(grey["intensity_max"]) == counts[disc(9)].max()
    assert grey["intensity_mean_2"] == ""
    assert float(colour["intensity_mean_2"]) == pytest.approx(colours[2, disc(9)].double().mean())


def test_branches_get_a_table_and_a_picture(run, bright, tmp_path):
    data.write_image(bar(0, 150, 5) | bar(90, 30, 5) | disc(6).roll(60, 0), tmp_path / "a.png")
    for flags, lengths in [((), [25, 25, 145, 145]), (("--prune", 40), [290])]:
        words = (*bright, "--branches", "--pixel-size", 2, "--overwrite", *flags)
        assert run("segment", tmp_path / "a.png", *words)[0] == 0
        rows = rows_of(tmp_path / "out/branches.csv")
        assert sorted(float(row["length"]) for row in rows) == pytest.approx(lengths, abs=2)
        assert {(row["object"], round(float(row["width"]))) for row in rows} == {("1", 10)}
    assert data.read_image(tmp_path / "out/a_branches.png")[:, 100, 40].tolist() != [255] * 3
    assert "--branches" in run("segment", tmp_path / "a.png", *bright, "--overwrite")[2][0]
    assert "--prune" in run("segment", tmp_path / "a.png", *words, "--prune=-1")[2][0]


def test_volumes_are_measured_in_their_own_axes(run, tmp_path):
    x, y, z = np.indices((70, 24, 16)) * np.array([1, 0.5, 2]).reshape(3, 1, 1, 1)
    rod = (np.hypot(y - 6, z - 14) < 4) & (abs(x - 34.5) < 30)
    for folder, values in {"labels": rod, "images": x}.items():
        (tmp_path / folder).mkdir()
        volume = nibabel.Nifti1Image(values.astype(np.float32), np.diag([1, 0.5, 2, 1]))
        nibabel.save(volume, tmp_path / folder / "a.nii.gz")
    flags = ("--images", tmp_path / "images", "--branches", "--out", tmp_path / "out")
    assert run("measure", tmp_path / "labels", *flags)[0] == 0
    (row,) = rows_of(tmp_path / "out/measurements.csv")
    names = ("area", "length", "mean_width", "x", "y", "z", "intensity_mean")
    assert [float(row[name]) for name in names] == near([rod.sum(), 60, 8, 34.5, 6, 14, 34.5])
    (branch,) = rows_of(tmp_path / "out/branches.csv")
    assert (float(branch["start_z"]), branch["unit"]) == (near(14), "mm")
    assert data.read_image(tmp_path / "out/a_branches.png").shape == (3, 24, 70)


def test_numbers_do_not_bury_hundreds_of_objects(run, tmp_path):
    cells = torch.nn.functional.pad(torch.ones(8, 8).bool(), (2,) * 4).repeat(30, 30)
    data.write_image(cells, tmp_path / "a.png")
    run("measure", tmp_path / "a.png", "--out", tmp_path / "out")
    is_text = data.read_image(tmp_path / "out/a_overlay.png")[:, ~cells] != 128
    assert 0 < is_text.float().mean() < 0.05


def test_instances_that_touch_stay_apart(run, tmp_path):
    data.write_image((disc(20) * (1 + (axes(0)[0] > 0))).byte(), tmp_path / "a.png")
    assert run("measure", tmp_path / "a.png", "--instances", "--out", tmp_path / "out")[0] == 0
    (row,) = rows_of(tmp_path / "out/summary.csv")
    assert (row["count"], float(row["area"])) == ("2", disc(20).sum())


@pytest.mark.parametrize("name", ["SEPT2", "TRUE", "1-2", "3 Mar", "1e5"])
def test_a_name_stays_text_in_a_spreadsheet(name):
    assert _tables.csv_lines([[name, "marker 2", "a\x1b.png"]]).decode().split(",") == [
        f'"\'{name}"',
        '"marker 2"',
        '"a\\x1b.png"\r\n',
    ]


@pytest.mark.parametrize("internal", [False, True])
def test_a_geotiffs_gaps_tags_and_pixel_size_are_kept(internal, bright, tmp_path, capsys):
    has_data = (axes(0)[0] < 10).numpy()
    text = "Réseau géodésique|".encode()
    tags = [(33550, "d", 3, (0.3, 0.3, 0), True), (34737, "s", 0, text, True)]
    tags += [] if internal else [(42113, "s", 0, "7", True)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(np.where(has_data, 255 * disc(30).byte().numpy(), 7), extratags=tags)
        if internal:
            tiff.write(has_data, subfiletype=4, photometric="mask")
    assert main(["segment", str(tmp_path / "a.tif"), *bright]) == 0
    assert "--pixel-size 0.3" in capsys.readouterr().err
    assert rows_of(tmp_path / "out/measurements.csv")[0]["touches_border"] == "1"
    assert text in (tmp_path / "out/a_mask.tif").read_bytes()
    with tifffile.TiffFile(tmp_path / "out/a_mask.tif") as tiff:
        assert np.array_equal(tiff.asarray() != tiff.pages.first.nodata, has_data)


def test_files_are_written_all_or_none(tmp_path, monkeypatch):
    first, new, last = (tmp_path / name for name in "abc")
    first.write_bytes(b"old")
    last.mkdir()
    contents = dict.fromkeys([first, new, last], b"new")
    with pytest.raises(files.FileError, match="c: it is a folder"):
        files.Results(overwrite=True).write(contents)
    last.rmdir()
    replace = Path.replace

    def locked(draft, target):
        if target == last:
            raise PermissionError(13, "Permission denied")
        # On Windows a file keeps the permissions of the folder in which it was made.
        assert draft.parent == tmp_path
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(files.FileError, match="c: cannot be written"):
        files.write_files(contents)
    assert contents_of(tmp_path) == {"a": b"old"}


def test_a_batch_is_measured_as_its_pictures_are():
    y = torch.zeros(3, 20, 50, dtype=torch.int64)
    y[0, 5:10, 5:45] = 2
    y[2, 3:7, 3:7] = y[2, 12:15, 0:30] = 1
    table = labels.measure(y, [(1, 1), (1, 1), (2, 0.5)])
    assert table["sample"].tolist() == [0, 2, 2]
    assert table["area"].tolist() == [200, 16, 90]
    assert table["centroid"].tolist() == [[7, 24.5], [9, 2.25], [26, 7.25]]
    assert table["touches_border"].tolist() == [False, False, True]
    assert list(labels.measure(y[:0], dims=2)) == list(table)
