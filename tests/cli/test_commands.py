import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from support import close, python

from lmm_torch import data, lip, models, probes, vessels
from lmm_torch import functional as F
from lmm_torch.cli._parser import OPERATORS
from lmm_torch.functional import _geometry

PROBE = ("--model", "probe")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.slow
def test_demo(tmp_path):
    out = python("-m", "lmm_torch", "demo", cwd=tmp_path)
    agreement = [float(line.split()[-1]) for line in out.splitlines() if line.startswith("  ")]
    assert len(agreement) == 2
    assert min(agreement) > 0.7
    assert names(tmp_path / "lmm-demo") == ["demo.png"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "segmenter"),
    [
        (PROBE, vessels.ProbeSegmenter),
        (("--model", "drive"), lambda: vessels.NetSegmenter(models.shipped("drive"))),
        ((), lambda: vessels.NetSegmenter(models.shipped("fundus"))),
    ],
)
def test_segment_writes_what_the_library_returns(run, folder, tmp_path, flags, segmenter):
    image, out = folder / "images/a.png", tmp_path / "out"
    assert run("segment", image, "--mask", folder / "masks", "--out", out, *flags)[0] == 0
    assert names(out) == ["a_mask.png", "a_overlay.png", "a_score.png"]
    expected = segmenter()(data.read_image(image), data.read_mask(folder / "masks/a.png"))
    assert torch.equal(data.read_mask(out / "a_mask.png"), expected.mask)
    close(data.read_image(out / "a_score.png", 16)[0].float() / 65535, expected.score, 1e-5)


def test_a_net_trained_on_whole_pictures_gets_them_whole(run, folder, tmp_path):
    models.save(models.Trained(models.SegmentationNet(widths=(4,))), tmp_path / "net")
    assert (
        run("segment", folder / "images/a.png", "--model", tmp_path / "net", "--out", tmp_path)[0]
        == 0
    )
    assert data.read_image(tmp_path / "a_score.png").int().min() > 0
    shutil.rmtree(folder / "masks")
    report = json.loads(run("evaluate", folder, "--model", tmp_path / "net", "--json")[1])
    assert report["fov"] == report["whole_image"]


def test_deep_copies_give_the_same_mask(run, folder, tmp_path):
    pixels = data.read_image(folder / "images/a.png").permute(1, 2, 0).numpy() / 255
    for bits in (8, 12, 16):
        tifffile.imwrite(
            tmp_path / f"{bits}.tif", (pixels * (2**bits - 1)).round().astype(np.uint16)
        )
        words = (tmp_path / f"{bits}.tif", "--bits", bits, "--out", tmp_path / "out")
        assert run("segment", *words, *PROBE)[0] == 0
    assert run("segment", folder / "images/a.png", "--out", tmp_path / "out", *PROBE)[0] == 0
    clean, *copies = (data.read_mask(tmp_path / f"out/{n}_mask.png") for n in ("a", 8, 12, 16))
    assert max((copy != clean).float().mean() for copy in copies) < 0.003


def test_bad_files_do_not_stop_a_batch(run, folder, tmp_path):
    images = folder / "images"
    (images / "a.png").write_bytes((images / "a.png").read_bytes()[:900])
    data.write_image(torch.zeros(9, 9, dtype=torch.uint8), images / "all black.png")
    tifffile.imwrite(images / "another.tif", np.ones((2, 9, 9), np.uint8), photometric="minisblack")
    (tmp_path / "empty").mkdir()
    status, _, lines = run(
        "segment",
        tmp_path / "empty",
        tmp_path / "gone.png",
        images,
        "--out",
        tmp_path / "out",
        *PROBE,
    )
    assert status == 1
    expected = [
        "empty: the folder holds no",
        "gone.png: no such",
        "a.png: truncated",
        "black.png: the image is all black",
        "another.tif: it is a multi-page",
    ]
    assert all(part in line for part, line in zip(expected, lines, strict=True))
    assert len(names(tmp_path / "out")) == 6


def test_faults_before_any_work(run, folder, tmp_path):
    (tmp_path / "file").write_text("not weights")
    out = ("--out", tmp_path / "out")
    for words, message in [
        (("segment", folder / "images", "--out", tmp_path / "file/out"), "cannot be written"),
        (("segment", folder / "images", *out, "--model", tmp_path / "file"), "file: damaged"),
        (("segment", folder / "images", *out, "--mask", tmp_path / "gone"), "gone: no such mask"),
        (("darken", folder / "images", *out, "--strength", 300), "strength must be"),
        (("evaluate", tmp_path), "no dataset here"),
        (("evaluate", folder, "--csv", folder / "labels/a.png"), "a.png: it is an input"),
    ]:
        status, _, (line,) = run(*words)
        assert status == 1
        assert message in line
    assert not (tmp_path / "out").exists()


def test_drive_without_labels(run, folder, tmp_path):
    root = tmp_path / "DRIVE"
    (root / "test/images").mkdir(parents=True)
    shutil.copy(folder / "images/a.png", root / "test/images/01_test.png")
    status, _, (line,) = run("evaluate", root, *PROBE)
    assert status == 1
    assert "1st_manual: this folder of labels is missing" in line
    assert run("segment", root / "test/images", "--out", tmp_path / "out", *PROBE)[0] == 0


def test_one_stem_twice(run, folder, tmp_path):
    data.write_image(data.read_image(folder / "images/b.png"), folder / "images/A.tif")
    shutil.copytree(folder / "images", tmp_path / "other/images")
    assert (
        run("darken", folder / "images", tmp_path / "other/images", "--out", tmp_path / "out")[0]
        == 0
    )
    assert len({name.lower() for name in names(tmp_path / "out")}) == 8


def test_inputs_are_never_overwritten(run, folder, tmp_path):
    before = (folder / "images/a.png").read_bytes()
    (tmp_path / "link").symlink_to(folder / "images")
    status, _, lines = run("darken", folder / "images", "--out", tmp_path / "link")
    assert (status, len(lines)) == (1, 3)
    assert (
        run(
            "apply",
            "erosion",
            folder / "images/a.png",
            "--probe",
            "box:3",
            "--out",
            tmp_path / "link/a.png",
        )[0]
        == 1
    )
    assert (folder / "images/a.png").read_bytes() == before


def test_an_interrupt_leaves_no_partial_file(run, folder, tmp_path, monkeypatch):
    write, calls = Path.write_bytes, []

    def interrupted(path, content):
        calls.append(write(path, content if len(calls) < 4 else content[:50]))
        if len(calls) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "write_bytes", interrupted)
    assert run("segment", folder / "images", "--out", tmp_path / "out", *PROBE)[0] == 130
    assert names(tmp_path / "out") == ["a_mask.png", "a_overlay.png", "a_score.png"]


def test_darken(run, folder, tmp_path):
    assert run("darken", folder / "images/a.png", "--out", tmp_path)[0] == 0
    expected = vessels.darken(data.read_image(folder / "images/a.png"))
    assert torch.equal(data.read_image(tmp_path / "a.png"), expected)


def test_evaluate_goes_on_and_keeps_names_as_text(run, folder, tmp_path):
    for kind in ("images", "labels", "masks"):
        (folder / kind / "a.png").rename(folder / kind / "=1+é, 2.png")
    (folder / "labels/b.png").unlink()
    data.write_image(torch.ones(5, 7, dtype=torch.bool), folder / "masks/c.png")
    status, out, lines = run("evaluate", folder, "--json", "--csv", tmp_path / "scores.csv", *PROBE)
    assert status == 1
    assert "b.png: its label is missing" in lines[0]
    assert "c.png: wrong size: it is 7x5" in lines[1]
    (row,) = csv.DictReader((tmp_path / "scores.csv").read_text("utf-8-sig").splitlines())
    assert row["image"] == "'=1+é, 2.png"
    assert float(row["fov_auc"]) == pytest.approx(json.loads(out)["fov"]["auc"], abs=1e-6)


WITHOUT_A_PROBE = {
    **dict.fromkeys(["area_opening", "area_closing"], (["--set", "area=20"], [20])),
    **dict.fromkeys(["h_dome", "h_basin"], (["--set", "h=9.5"], [9.5])),
    **dict.fromkeys(["fill_holes", "regional_maxima", "regional_minima"], ([], [])),
    **dict.fromkeys(["h_maxima", "h_minima"], (["--set", "h=9"], [9])),
    **dict.fromkeys(["path_opening", "path_closing"], (["--set", "length=4"], [4])),
    **{name: (["--set", "width=2"], [2]) for name in OPERATORS if name.startswith("parabolic")},
}
ON_MASKS = {
    "label": (["--probe", "diamond:1"], [probes.diamond(1)]),
    "distance_transform": (["--set", "spacing=1,2"], [(1, 2)]),
    "thin": ([], []),
    "skeleton": (["--set", "iterations=3"], [3]),
    "hit_or_miss": (
        ["--probe", "box:1", "--probe", "ring:4,5"],
        [probes.box(1), probes.ring(4, 5) > -math.inf],
    ),
}


@pytest.mark.parametrize("name", ON_MASKS)
def test_apply_on_a_mask(run, tmp_path, name):
    (flags, operands), mask = ON_MASKS[name], probes.disc(2).repeat(3, 3)
    mask[:5, 5:] = mask[5:, :5] = mask[:, 5] = mask[5] = False
    mask[14, 0] = True
    data.write_image(mask, path := tmp_path / "mask.png")
    for out in ("x.npy", "x.png"):
        assert run("apply", name, path, *flags, "--out", tmp_path / out)[0] == 0
    expected = getattr(F, name)(mask, *operands)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), expected)
    assert torch.equal(data.read_image(tmp_path / "x.png")[0] > 0, expected > 0)


@pytest.mark.parametrize(
    "name", sorted({*OPERATORS} - {*ON_MASKS, "watershed", "signed_distance", "geodesic_distance"})
)
def test_apply_runs_every_operator(run, folder, tmp_path, name):
    path, disc = folder / "images/a.png", probes.disc(2)
    f = lip.luminance(lip.from_image(data.read_image(path)))
    flags, operands = {
        **WITHOUT_A_PROBE,
        "bump_detector": (["--probe", "vessel:7,angle=40", "-k", 2], [*probes.vessel(7, 40), 2]),
        "opening_difference": (
            ["--probe", "disc:2", "--probe", "ring:2,3"],
            [disc, probes.ring(2, 3)],
        ),
        "alternating_sequential_filter": (["--probe", "disc:2"], [[disc]]),
        "reconstruction": (["--probe", "disc:2", "--marker", path], [f, disc]),
        "rank_min": (["--probe", "disc:2", "-k", 3], [disc, 3]),
        "quantile": (["--probe", "disc:2", "-q", 0.2], [disc, 0.2]),
        "rank_max": (["--probe", "disc:2"], [disc, 1]),
    }.get(name, (["--probe", "hemisphere:3,20"], [probes.hemisphere(3, 20)]))
    for out in ("x.npy", "x.png"):
        assert run("apply", name, path, *flags, "--out", tmp_path / out)[0] == 0
    close(torch.from_numpy(np.load(tmp_path / "x.npy")), getattr(F, name)(f, *operands), 0)
    picture = data.read_image(tmp_path / "x.png")[0].float()
    values = torch.from_numpy(np.load(tmp_path / "x.npy")).float()
    is_residue = name.endswith(("gradient", "hat", "detector", "difference", "distance"))
    is_residue |= name.startswith(("h_", "regional", "laplacian"))
    rises = torch.corrcoef(torch.stack([picture, values.nan_to_num(0, 0, 0)]).flatten(1))[0, 1] > 0
    assert (picture.std() > 0, rises) == (True, is_residue)


def test_apply_floods_from_a_mask_and_signs_its_distances(run, tmp_path):
    seeds = torch.tensor([[True, False, False, False, True]])
    data.write_image(seeds, tmp_path / "seeds.png")
    data.write_image(torch.tensor([[250, 240, 9, 100, 200]]).byte(), tmp_path / "ridge.png")
    out = ("--out", tmp_path / "x.npy", "--overwrite")
    flooded = ("watershed", tmp_path / "ridge.png", "--marker", tmp_path / "seeds.png")
    assert run("apply", *flooded, *out)[0] == 0
    assert np.load(tmp_path / "x.npy").tolist() == [[1, 1, 1, 2, 2]]
    assert run("apply", "signed_distance", tmp_path / "seeds.png", *out)[0] == 0
    assert np.load(tmp_path / "x.npy").tolist() == [[-1, 1, 2, 1, -1]]


def test_apply_with_a_cut_probe(run, folder, tmp_path):
    mask = torch.zeros(200, 200, dtype=torch.bool)
    mask[86:95, 56:65] = probes.disc(4)
    data.write_image(mask, tmp_path / "mask.png")
    start = ("apply", "asplund_distance", folder / "images/a.png", "--out", tmp_path / "x.npy")
    for spec in ("cut:60,90,4", f"cut:{tmp_path / 'mask.png'}"):
        assert run(*start, "--probe", spec, "--overwrite")[0] == 0
        assert np.load(tmp_path / "x.npy").argmin() == 90 * 200 + 60
    for spec in ("cut:1,1,9", "blob:3", "disc", "disc:x"):
        status, _, (line,) = run(*start, "--probe", spec, "--overwrite")
        assert status == 1
        assert f"--probe {spec}" in line


def test_apply_offers_every_operator_that_gives_a_picture():
    assert set(F.__all__) - set(OPERATORS) == {
        "asplund_metric",
        "boundary_loss",
        "cldice_loss",
        "hausdorff_loss",
        "skeleton_recall_loss",
        "smooth_morphology",
    }


@pytest.mark.parametrize("mode", _geometry.PADDING_MODES)
def test_apply_takes_every_border_rule(run, tmp_path, mode):
    image = torch.randint(256, (1, 6, 7), dtype=torch.uint8)
    data.write_image(image, tmp_path / "a.png")
    flags = ("--probe", "paraboloid:2", "--padding-mode", mode, "--out", tmp_path / "x.npy")
    assert run("apply", "erosion", tmp_path / "a.png", *flags)[0] == 0
    expected = F.erosion(lip.from_image(image[0]), probes.paraboloid(2), padding_mode=mode)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), expected)


def test_apply_reads_its_own_values_back(run, folder, tmp_path):
    source, probe = folder / "images/a.png", ("--probe", "hemisphere:2")
    for name, given in (
        ("dilation", source),
        ("erosion", tmp_path / "dilation.npy"),
        ("closing", source),
    ):
        flags = [*probe, "--levels"] if given.suffix == ".npy" else probe
        assert run("apply", name, given, *flags, "--out", tmp_path / f"{name}.npy")[0] == 0
    np.testing.assert_allclose(
        *(np.load(tmp_path / f"{n}.npy") for n in ("erosion", "closing")), atol=1e-3
    )


def test_a_device_that_is_not_there(run, folder, tmp_path):
    status, _, (line,) = run("segment", folder / "images", "--out", tmp_path, "--device", "cuda:99")
    assert (status, "--device cuda:99" in line) == (1, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("apply", "erosion", "--probe", "disc:10000"), "limit of 4096"),
        (("apply", "erosion", "--probe", "gaussian:sigma=900"), "limit of 4096"),
        (("apply", "erosion", "--probe", "disc:200,3"), "limit of 256"),
        (("apply", "erosion", "--probe", "box:1", "--set", "padding=10000000"), "out of memory"),
        (("segment", "--diameter", 20), "limit of 2048x2048"),
        (("segment", "--model", "probe", "--diameter", 900000), "limit of 400"),
        (("relight", "--scale", 100000), "at most 2048"),
    ],
    ids=str,
)
def test_what_would_take_gigabytes_is_refused(run, folder, tmp_path, words, message):
    place = 2 if words[0] == "apply" else 1
    words = (*words[:place], folder / "images/a.png", *words[place:])
    status, _, (line,) = run(*words, "--out", tmp_path / "x.png")
    assert (status, message in line) == (1, True)


def test_apply_measures_paths_from_a_mask_of_seeds(run, tmp_path):
    data.write_image(torch.full((5, 9), 200).byte(), tmp_path / "flat.png")
    data.write_image((torch.arange(9) == 0).expand(5, 9), tmp_path / "seeds.png")
    words = (tmp_path / "flat.png", "--marker", tmp_path / "seeds.png", "--out", tmp_path / "d.npy")
    assert run("apply", "geodesic_distance", *words)[0] == 0
    assert np.load(tmp_path / "d.npy")[2].tolist() == list(range(9))
