"""``score`` on files as they are saved, against MONAI and against counts by hand."""

import csv
import json
import shutil
from pathlib import Path

import monai.metrics
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from support import random_map

from lmm_torch import data, models

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
SPACING = (0.8, 0.5, 2.5)
AFFINE = np.diag([*SPACING, 1])


@pytest.fixture(autouse=True)
def _folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("found").mkdir()
    Path("true").mkdir()


def save(y, path, affine=AFFINE, dtype=np.uint8):
    nibabel.save(nibabel.Nifti1Image(np.asarray(y, dtype), affine), path)


def volumes(names):
    target = random_map((9, 11, 13), 3)
    prediction = target.roll(1, 0)
    for name in names:
        save(target, f"true/{name}.nii.gz")
        save(prediction, f"found/{name}.nii", dtype=np.float32)
    return prediction, target


def scored(run, *flags, status=0):
    found = run("score", "found", "true", "--csv", "scores.csv", "--overwrite", *flags)
    assert found[0] == status, found
    return list(csv.DictReader(Path("scores.csv").read_text("utf-8-sig").splitlines()))


def column(rows, name):
    return [float(row[name] or "nan") for row in rows]


def test_volumes_score_as_in_monai(run):
    maps = [monai.networks.one_hot(y[None, None], 3) for y in volumes("a")]
    rows = scored(run, "--tolerance", 0.6)
    assert list(rows[0])[:5] == ["case", "class", "dice", "hd95", "surface_dice"]
    assert [(row["case"], row["class"], row["unit"]) for row in rows] == [
        ("a", n, "mm") for n in "12"
    ]
    expected = {
        "dice": monai.metrics.compute_dice(*maps, False),
        "hd95": monai.metrics.compute_hausdorff_distance(*maps, percentile=95, spacing=SPACING),
        "surface_dice": monai.metrics.compute_surface_dice(*maps, [0.6] * 2, spacing=SPACING),
    }
    for name, values in expected.items():
        assert column(rows, name) == pytest.approx(values[0].tolist(), abs=1e-5)
    by_area = monai.metrics.compute_surface_dice(*maps, [1, 1], spacing=SPACING, use_subvoxels=True)
    assert column(scored(run, "--by-area"), "surface_dice") == pytest.approx(by_area[0], abs=1e-5)


def test_a_missing_prediction_is_a_named_miss(run):
    volumes("ab")
    Path("found/b.nii").unlink()
    rows = scored(run, "--json", "scores.json")
    assert (column(rows, "dice")[2:], column(rows, "hd95")[2:]) == ([0, 0], [np.inf] * 2)
    report = json.loads(Path("scores.json").read_text())
    assert (report["missing"], report["summary"]["missed"]) == (["b.nii.gz"], [1, 1])
    assert report["summary"]["dice"][0] == pytest.approx(column(rows, "dice")[0] / 2, abs=1e-5)
    assert json.loads(run("score", "found", "true", "--json")[1]) == report


def test_pairs_that_disagree_are_refused_by_name_and_the_rest_go_on(run):
    y, _ = volumes("abcdefg")
    save(y[1:], "found/b.nii")
    save(y, "found/c.nii", np.eye(4))
    save(y, "found/d.nii", AFFINE * [-1, 1, 1, 1])
    save(y / 4, "found/e.nii", dtype=np.float32)
    save(y + 1, "found/f.nii")
    Path("found/g.nii").write_bytes(Path("found/a.nii").read_bytes()[:500])
    status, out, errors = run("score", "found", "true")
    assert (status, out.split(",")[0]) == (1, "1 of 7 cases scored")
    causes = ["shape", "spacing", "orientation is LAS", "not whole", "holds 3", "damaged"]
    for name, cause, error in zip("bcdefg", causes, errors, strict=True):
        assert f"{name}.nii: " in error
        assert cause in error


def test_tiff_stacks_of_any_white_take_the_spacing_of_either(run):
    y = np.zeros((6, 9, 9), np.uint8)
    y[1:3, 2:7, 2:7] = 1
    metadata = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite("true/a.tif", 255 * y, imagej=True, resolution=(2, 2), metadata=metadata)
    for plane in np.roll(y, 2, 0):
        tifffile.imwrite("found/a.tif", plane, append=True)
    (row,) = scored(run)
    assert (float(row["hd"]), row["unit"]) == (6, "µm")
    assert column(scored(run, "--pixel-size", "1,1,5"), "hd") == [10]


def test_topology_and_objects_name_their_connectivity(run):
    target = torch.zeros(12, 20, dtype=torch.bool)
    target[1:6, 1:6] = target[7:9, 10:12] = target[9:11, 12:14] = True
    prediction = target.clone()
    prediction[3, 3] = False
    prediction[1, 18] = True
    data.write_image(target, "true/21_manual1.gif")
    data.write_image(prediction, "found/21_training_mask.png")
    names = ["betti0_error", "betti1_matching", "true_positives", "false_positives"]
    for connectivity, hits in [("box", 2), ("cross", 3)]:
        (row,) = scored(run, "--topology", "--objects", "--connectivity", connectivity)
        assert [float(row[name]) for name in names] == [1, 1, hits, 1]
        assert row["connectivity"] == connectivity


def test_an_empty_prediction_may_hold_the_labels_background(run):
    data.write_image(torch.tensor([[1, 1, 1, 2]], dtype=torch.uint8), "true/a.png")
    data.write_image(torch.ones(1, 4, dtype=torch.uint8), "found/a.png")
    assert column(scored(run, "--classes", "1,2"), "dice") == [0]


def test_instances_that_touch_keep_their_numbers(run):
    target = torch.tensor([[7, 7, 300, 300, 0, 0]], dtype=torch.uint16)
    data.write_image(target, "true/a.png")
    data.write_image(torch.tensor([[1, 1, 2, 2, 0, 3]], dtype=torch.uint8), "found/a.png")
    (row,) = scored(run, "--instances", "--objects")
    assert (row["true_positives"], row["false_positives"]) == ("2", "1")


@pytest.mark.parametrize("values", [(0, 1, 2), (0, 2, 9)])
def test_segment_and_then_score_is_evaluate(run, shapes, values):
    for path in data.list_images(shapes / "val/labels"):
        numbers = data.read_image(path)[0].long()
        data.write_image(torch.tensor([*values, 255]).byte()[numbers.clamp(max=3)], path)
    net = torch.nn.Conv2d(3, 3, 1, bias=False)
    net.weight.data = torch.tensor([[0.1, 0.1, 0.1], [1, 0, -1], [-1, 0, 1]]).view(3, 3, 1, 1) * 50
    models.save(torch.nn.Sequential(net), "net", classes=data.Classes(values, (255,)))
    shutil.copytree(shapes / "val/labels", "true", dirs_exist_ok=True)
    assert run("segment", shapes / "val/images", "--model", "net", "--out", "found")[0] == 0
    flags = ("--topology", "--objects", "0.3", "--by-area", "--json")
    ours = json.loads(run("score", "found", "true", "--background", "--boundary-iou", *flags)[1])
    theirs = json.loads(
        run("evaluate", shapes / "val", "--model", "net", "--surface", 1, *flags)[1]
    )
    assert ours["classes"] == list(values)
    assert min(ours["summary"]["dice"]) > 0.5
    for name in ours["summary"].keys() - {"unit", "tolerance"}:
        assert ours["summary"][name] == pytest.approx(theirs[name]), name


def test_nothing_is_scored_or_written_for_bad_arguments(run):
    volumes("a")
    Path("found/a.nii").rename("found/other.nii")
    Path("kept.csv").write_text("mine")
    for words, cause in [
        (("found", "true"), "no file is named like a label"),
        (("true", "true"), "folder of their own"),
        (("found", "nowhere"), "no such"),
        (("found", "true", "--csv", "kept.csv"), "exists"),
        (("found", "true", "--objects", 50), "from 0 to 1"),
    ]:
        status, out, (error,) = run("score", *words)
        assert (status, out, cause in error) == (1, "", True)
    assert run("score", "found/other.nii", "true/a.nii.gz")[0] == 0
