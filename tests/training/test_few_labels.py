"""One picture, scribbles, and pictures of another size or depth."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
from support import draw_shapes

from lmm_torch import data, models, segmentation, training
from lmm_torch.training import _task

pytestmark = pytest.mark.filterwarnings("ignore:.*(taken as|taken to)")
SMALL = '--model.net={"class_path": "lmm_torch.models.UNet", "init_args": {"widths": [4, 4]}}'


def fit(run, root, folder, *more):
    flags = [f"--data.root={root}", f"--trainer.default_root_dir={folder}", "--data.patch_size=16"]
    status, out, _ = run("fit", SMALL, "--trainer.max_steps=1", *flags, *more)
    assert status == 0
    return folder / "model.safetensors", out


class Spy(torch.nn.Module):
    """Marks what is bright, and keeps what it was shown."""

    takes_any_size = True

    def forward(self, image):
        self.seen = image
        return 20 * (image[:, :1] - 0.5)


def test_a_zoom_resizes_for_the_net_and_back():
    image = torch.zeros(1, 80, 120)
    image[:, 20:60, 40:100] = 1
    spy = Spy()
    mask = segmentation.Segmenter(models.Trained(spy, zoom=0.25))(image).mask
    assert spy.seen.shape[-2:] == (20, 30)
    assert (mask != image[0].bool()).sum() <= 24  # Corners are rounded.


def test_the_zoom_is_stored_and_the_flag_replaces_it(run, shapes, tmp_path):
    model, out = fit(run, shapes, tmp_path / "run", "--zoom=0.5")
    assert "resized by 0.5" in out
    assert models.load_settings(model).largest_side == 26
    tuned, _ = fit(run, shapes, tmp_path / "tuned", f"--finetune={model}")
    assert models.load_settings(tuned).zoom == 0.5
    picture = shapes / "val/images/0.png"
    for zoom, flags in ((0.5, []), (2, ["--zoom=2"])):
        assert (
            run("segment", picture, "--model", model, "--out", tmp_path, "--overwrite", *flags)[0]
            == 0
        )
        segmenter = segmentation.Segmenter(replace(models.load(model), zoom=zoom))
        expected = segmenter(data.read_image(picture)).score
        found = data.read_image(tmp_path / "0_score.png")[0].float() / 65535
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_a_far_larger_picture_is_told_of_the_flag(run, shapes, tmp_path, capsys):
    from lmm_torch.cli import main

    model, _ = fit(run, shapes, tmp_path / "run")
    data.write_image(torch.rand(3, 100, 208).mul(255).byte(), tmp_path / "large.png")
    words = ["segment", f"{tmp_path}/large.png", f"--model={model}", f"--out={tmp_path}/out"]
    assert main(words) == 0
    assert "--zoom 0.25" in capsys.readouterr().err
    assert main([*words, "--zoom=1", "--overwrite"]) == 0
    assert "far larger" not in capsys.readouterr().err


@pytest.mark.parametrize("zoom", [0, -1, 100, float("nan")])
def test_a_senseless_zoom_is_refused(zoom):
    with pytest.raises(ValueError, match="zoom must"):
        training.SegmentationData("synthetic", zoom=zoom)


def test_a_dark_picture_is_read_at_the_depth_of_training(run, tmp_path):
    counts = np.random.default_rng(0).integers(200, 3000, (32, 32)).astype(np.uint16)
    for folder, scale in (("set/images", 1), ("dark", 1 / 16), ("bright", 4)):
        (tmp_path / folder).mkdir(parents=True)
        for name in "abc":
            tifffile.imwrite(tmp_path / folder / f"{name}.tif", (counts * scale).astype(np.uint16))
    for name in "abc":
        data.write_image(torch.from_numpy(counts > 2500), tmp_path / f"set/labels/{name}.png")
    model, _ = fit(run, tmp_path / "set", tmp_path / "run")
    assert models.load_settings(model).bits == 12

    def score(*flags):
        assert (
            run(
                "segment",
                tmp_path / "dark",
                "--model",
                model,
                "--out",
                tmp_path,
                "--overwrite",
                *flags,
            )[0]
            == 0
        )
        return data.read_image(tmp_path / "a_score.png").float()

    assert torch.equal(score(), score("--bits=12"))
    assert not torch.equal(score(), score("--bits=8"))
    status, _, errors = run(
        "segment", tmp_path / "bright", "--model", model, "--out", tmp_path / "o"
    )
    assert (status, "trained on 12 bits" in errors[0]) == (1, True)


@pytest.mark.parametrize(("count", "asked"), [(1, 2), (1, 0.9), (2, 0.1), (5, 0.1), (7, 0)])
def test_few_pictures_are_all_trained_on_and_it_says_so(run, tmp_path, count, asked):
    draw_shapes(tmp_path / "set", count)
    _, out = fit(run, tmp_path / "set", tmp_path / "run", f"--data.validation_images={asked}")
    assert f"Training:   {count} images" in out
    assert "nothing to validate on" in out
    assert "Validation scores" not in out


@pytest.mark.parametrize("warp", [0, 1])
def test_patches_are_cut_where_the_scribbles_are_and_keep_their_class(warp):
    label = torch.full((300, 300), 255)
    label[40:44, 30:60] = 1
    label[250:254, 200:230] = 0
    sampler = training.PatchSampler(warp=warp)
    options = {"ignore": 255, "patch_size": 32, "batch_size": 40, "sampler": sampler}
    patches = training.SegmentationData(train=[(torch.rand(1, 300, 300), label)], **options)
    patches.setup("fit")
    numbers, weights = next(iter(patches.train_dataloader()))[1].unbind(1)
    assert weights.flatten(1).any(1).all()
    assert numbers[weights > 0].unique().tolist() == [0, 1]


def scribbled_lines(tone):
    """Lines 7 pixels wide, a stroke along the middle of each, and strokes between them."""
    columns = torch.arange(200).expand(120, 200) % 50
    target = (columns - 25).abs() <= 3
    image = torch.where(target, tone, 0.6)[None] + 0.02 * torch.rand(1, 120, 200)
    return image, torch.where(columns % 25 == 0, target.long(), 255), target


def seen_in_training(root, image, label):
    data.write_image(image.mul(255).byte(), root / "images/a.png")
    data.write_image(label.byte(), root / "labels/a.png")
    patches = training.SegmentationData(str(root), ignore=255, scribbles=training.GrowScribbles())
    patches.setup("fit")
    return next(iter(patches.val_dataloader()))[1][0], patches.summary()


@pytest.mark.parametrize("tone", [0.3, 0.9])
def test_scribbles_grow_to_the_rim(tone, tmp_path):
    image, label, target = scribbled_lines(tone)
    (numbers, weights), summary = seen_in_training(tmp_path, image, label)
    assert torch.equal(numbers.bool(), target)
    assert weights[:, 17:21].min() == 1
    assert "were grown" in summary


def test_scribbles_on_what_has_no_tone_of_its_own_stay(tmp_path):
    image, label, _ = scribbled_lines(0.6)
    (_, weights), summary = seen_in_training(tmp_path, image, label)
    assert torch.equal(weights.bool(), label != 255)
    assert "were grown" not in summary


@pytest.mark.parametrize(("slack", "expected"), [(0, 0.5), (0.004, 0.4)])
def test_where_f1_is_flat_the_threshold_is_far_from_both_ends(slack, expected):
    counts = torch.zeros(2, 2, 10_000, dtype=torch.int64)
    counts[:, 0, 300] = 9000
    counts[:, 1, 9700] = 1000
    assert _task._scores_of(counts, None, slack)["threshold"] == pytest.approx(expected, abs=0.02)


def test_beside_a_corner_that_is_labelled_in_full_nothing_counts(tmp_path):
    image, _, target = scribbled_lines(0.3)
    label = torch.full(target.shape, 255)
    label[:50, :85] = target[:50, :85]
    (_, weights), summary = seen_in_training(tmp_path, image, label)
    assert torch.equal(weights.bool(), label != 255)
    assert "were grown" not in summary


def test_scribbles_do_not_grow_into_masked_pixels(tmp_path):
    image, label, target = scribbled_lines(0.3)
    region = torch.ones(120, 200, dtype=torch.bool)
    region[40:80, 60:140] = False
    data.write_image(region, tmp_path / "masks/a.png")
    (numbers, weights), _ = seen_in_training(tmp_path, image, label)
    assert torch.equal(numbers.bool()[region], target[region])
    assert not weights[~region].any()


def test_training_pictures_leave_validation(shapes):
    for kind in ("images", "labels"):
        shutil.copy(shapes / f"train/{kind}/3.png", shapes / f"val/{kind}/copy.png")
    patches = training.SegmentationData(str(shapes))
    patches.setup("fit")
    assert len(patches.val_dataloader()) == 2
    assert "copy.png: training pictures too" in patches.summary()
    patches = training.SegmentationData(f"{shapes}/train", val_root=f"{shapes}/train")
    patches.setup("fit")
    assert not patches.holds_out


def test_an_ignored_value_that_no_label_holds_is_said(tmp_path):
    image, label, _ = scribbled_lines(0.3)
    _, summary = seen_in_training(tmp_path, image, label.masked_fill(label == 255, 2))
    assert "no training label holds the label value 255; they hold 0, 1, 2" in summary
