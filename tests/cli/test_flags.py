"""The flags of ``segment`` and ``evaluate``, and the commands about light."""

import csv
import json

import pytest
import torch
from scipy import ndimage
from skimage import morphology
from support import close

from lmm_torch import data, light, models, probes, segmentation, vessels
from lmm_torch.cli import main

QUICK = ("--model", "drive", "--no-flips")


def test_threshold_flips_and_the_outline(run, folder, tmp_path):
    path = folder / "images/a.png"
    assert run("segment", path, *QUICK, "--threshold", 0.8, "--out", tmp_path)[0] == 0
    image = data.read_image(path)
    expected = vessels.NetSegmenter(models.shipped("drive"), flips=False)(image).score > 0.8
    assert torch.equal(data.read_mask(tmp_path / "a_mask.png"), expected)
    drawn = (data.read_image(tmp_path / "a_overlay.png") != image).any(0) & ~expected
    radii = (drawn.nonzero() - 99.5).norm(dim=1)
    assert len(radii) > 400
    assert 92 < radii.min() < radii.max() < 95


def test_an_angiogram_is_inverted_unless_that_is_forbidden(folder, tmp_path, capsys):
    image = data.read_image(folder / "images/a.png")[1:2]
    data.write_image(255 - image, tmp_path / "in/a.png")
    words = [
        "segment",
        str(tmp_path / "in"),
        *QUICK,
        "--out",
        str(tmp_path),
        "--mask",
        str(folder / "masks"),
    ]
    for flags, warns in ((["--no-invert"], False), (["--invert"], False), ([], True)):
        assert main([*words, *flags, "--overwrite"]) == 0
        err = capsys.readouterr().err
        assert ("inverted" in err, "Model: drive" in err) == (warns, True)
    expected = vessels.NetSegmenter(models.shipped("drive"), flips=False)(
        image, data.read_mask(folder / "masks/a.png")
    )
    assert torch.equal(data.read_mask(tmp_path / "a_mask.png"), expected.mask)


@pytest.mark.parametrize("folder", [574], indirect=True)
def test_a_crop_is_segmented_at_its_own_scale(run, folder, tmp_path):
    image, middle = (
        data.read_image(folder / "images/a.png"),
        (..., slice(190, 390), slice(190, 390)),
    )
    data.write_image(image[middle], tmp_path / "crop.png")
    assert (
        run("segment", tmp_path / "crop.png", *QUICK, "--diameter", 540, "--out", tmp_path)[0] == 0
    )
    expected = vessels.NetSegmenter(models.shipped("drive"), flips=False)(image).mask[middle]
    assert (data.read_mask(tmp_path / "crop_mask.png") != expected).sum() < 0.1 * expected.sum()


def test_evaluate_pools_counts_its_means_and_darkens(run, folder):
    data.write_image(torch.zeros(200, 200, dtype=torch.bool), folder / "labels/c.png")
    words = ("evaluate", folder, "--model", "probe", "--json")
    plain, same, dark = (
        json.loads(run(*words, *more)[1]) for more in ((), ("--strength", 0), ("--strength", 250))
    )
    assert plain == same
    hits = errors = 0
    for image, target in data.open_dataset(folder):
        mask = vessels.ProbeSegmenter()(image, target["fov"]).mask
        hits += int((mask & target["label"]).sum())
        errors += int((mask ^ target["label"]).sum())
    assert plain["f1"][1] == pytest.approx(2 * hits / (2 * hits + errors))
    assert plain["iou"][1] == pytest.approx(hits / (hits + errors))
    for path in (folder / "images").iterdir():
        fov = data.read_mask(folder / "masks" / path.name)
        data.write_image(vessels.darken(data.read_image(path), fov, 250), path)
    assert dark["fov"] == json.loads(run(*words)[1])["fov"] != plain["fov"]
    assert (plain["covered"]["fov"]["auc"], plain["covered"]["fov"]["f1"]) == (2, 3)
    assert 0.2 < plain["fov"]["cldice"] < 1
    assert "means cover" in run(*words[:-1])[1]


@pytest.mark.parametrize("local", [False, True])
def test_relight_writes_what_the_module_returns(run, folder, tmp_path, local):
    image = data.read_image(folder / "images/a.png")
    data.write_image(image // 5, tmp_path / "dark.png")
    flags = ("--like", folder / "images/a.png", *["--local"] * local)
    assert run("relight", tmp_path / "dark.png", "--out", tmp_path / "out", *flags)[0] == 0
    expected = light.Relight.calibrate(image, local=local)(image // 5)
    close(data.read_image(tmp_path / "out/dark.png") / 255, expected, 0.003)


@pytest.mark.parametrize(("part", "against"), [("", "labels"), ("images", "well-lit prediction")])
@pytest.mark.parametrize("folder", [64], indirect=True)
def test_robustness(run, folder, tmp_path, part, against):
    net = models.SegmentationNet(widths=(4,), radius=1, rates=(1,))
    net.backbone.head.bias.data.fill_(9)
    models.save(models.Trained(net), tmp_path / "net")
    status, out, _ = run(
        "robustness",
        folder / part,
        "--model",
        "probe",
        tmp_path / "net",
        "--relight",
        "--out",
        tmp_path,
    )
    assert (status, out.splitlines()[0]) == (0, f"f1 against the {against}")
    rows = json.loads((tmp_path / "robustness.json").read_text())
    table = list(csv.DictReader((tmp_path / "robustness.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["score"]) for row in table] == pytest.approx(
        [row["score"] for row in rows], abs=1e-6
    )
    curve = {
        r["strength"]: r["score"] for r in rows if (r["model"], r["kind"]) == ("probe", "exposure")
    }
    assert (min(curve), max(curve), len({row["model"] for row in rows})) == (-6, 2, 4)
    assert curve[-6] < curve[-1]
    assert data.read_image(tmp_path / "robustness.png").float().std() > 10


def test_segment_drops_small_pieces_and_fills_small_holes(run, tmp_path):
    net, mask = models.UNet(1, 1, (1,), pointwise=True), torch.rand(40, 50) < 0.45
    for weight in net.parameters():
        weight.data.fill_(1)
    net.head.bias.data.fill_(-1.5)
    models.save(models.Trained(net), tmp_path / "net")
    data.write_image(mask, tmp_path / "x.png")
    flags = ("--model", tmp_path / "net", "--min-area", 6, "--max-hole", 3, "--out", tmp_path)
    assert run("segment", tmp_path / "x.png", *flags)[0] == 0
    kept = morphology.remove_small_objects(mask.numpy(), max_size=5, connectivity=2)
    expected = morphology.remove_small_holes(kept, max_size=3) & ndimage.binary_fill_holes(kept)
    assert (kept != mask.numpy()).any()
    assert (kept != expected).any()
    assert torch.equal(data.read_mask(tmp_path / "x_mask.png"), torch.from_numpy(expected))


@pytest.mark.parametrize(
    ("flags", "modules"),
    [
        (["--denoise"], [light.Denoise, light.Relight]),
        (["--deshadow"], [light.Deshadow]),
        (["--denoise", "--deshadow"], [light.Denoise, light.Deshadow]),
    ],
)
def test_relight_denoises_and_deshadows(run, tmp_path, flags, modules):
    image = torch.randint(100, 140, (3, 60, 80), dtype=torch.uint8)
    image[..., 40:] //= 3
    data.write_image(image, tmp_path / "dark.png")
    assert run("relight", tmp_path / "dark.png", "--out", tmp_path / "out", *flags)[0] == 0
    expected = torch.nn.Sequential(*(module() for module in modules))(image)
    close(data.read_image(tmp_path / "out/dark.png") / 255, expected, 0.003)


def test_segment_parts_touching_objects(run, tmp_path):
    net = models.UNet(1, widths=(1,), pointwise=True).eval()
    net.entry[0][0].weight.data.fill_(1)
    net.head.weight.data.fill_(10)
    net.head.bias.data.fill_(-5)
    models.save(models.Trained(net), tmp_path / "model.safetensors")
    pair = torch.nn.functional.pad(probes.disc(8).repeat(1, 2), (2, 2, 2, 2))
    data.write_image(pair, tmp_path / "pair.png")
    words = ("segment", tmp_path / "pair.png", "--model", tmp_path / "model.safetensors")
    for flags, count in (((), 1), (("--split",), 2)):
        assert run(*words, *flags, "--out", tmp_path / "out", "--overwrite")[0] == 0
        assert (
            ndimage.label(data.read_mask(tmp_path / "out/pair_mask.png"), probes.box(3))[1] == count
        )


@pytest.mark.slow
def test_evaluate_scores_contours(run, folder, tmp_path):
    words = ("evaluate", folder, "--model", "probe", "--surface", "1")
    assert "surface_dice" in run(*words, "--csv", tmp_path / "scores.csv")[1]
    assert "hd95_1" in (tmp_path / "scores.csv").read_text()
    truth = torch.zeros(20, 20).bool()
    truth[5:10, 5:10] = True
    items = [(guess[None].float(), truth) for guess in (truth.roll(3, 0), truth & False)]
    report = segmentation.evaluate(lambda x: x > 0.5, items, surface=3)
    assert (report["hd95"][1], report["surface_dice"][1], report["missed"]) == (3, 0.5, [0, 1])
