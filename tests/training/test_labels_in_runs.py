"""What users' labels and pictures become in ``inspect``, ``fit``, ``evaluate`` and ``segment``."""

import csv
import json
import shutil

import numpy as np
import pytest
import tifffile
import torch
from support import ROOT, draw_shapes, python

from lmm_torch import data, models
from lmm_torch.cli import main

NARROW = ("--model.net.init_args.widths=[4]", "--model.net.init_args.radius=1")
NAMES = ["_ground", "=1+1, é", "$\\frac$"]


def words_of(root, out, *more):
    sizes = ("--data.patch_size=32", "--trainer.precision=32", "--trainer.max_steps=2", *NARROW)
    where = ("--data.root", root, "--trainer.default_root_dir", out)
    return [
        str(w) for w in ("fit", "--config", ROOT / "configs/general.yaml", *where, *sizes, *more)
    ]


@pytest.fixture
def fit(tmp_path, capsys):
    """The status, and all that was printed."""

    def call(root, *more, out="run"):
        status = main(words_of(root, tmp_path / out, *more))
        return status, "".join(capsys.readouterr())

    return call


def rewrite(folder, change):
    for path in folder.glob("*/labels/*.png"):
        data.write_image(change(data.read_image(path)[0]), path)


def test_names_reach_the_model_the_tables_and_the_legends(fit, run, shapes, tmp_path):
    (shapes / "classes.txt").write_text("\n".join(NAMES), "utf-8")
    shutil.copytree(shapes / "val/images", shapes / "test/images")
    status, out, _ = run("inspect", shapes, "--out", tmp_path)
    assert status == 0
    for part in (
        "plain",
        "val (2 images)",
        "test (does not",
        "52x40",
        "Bands:      3",
        *NAMES,
        "255 is",
    ):
        assert part in out
    assert data.read_image(tmp_path / "samples.png").float().std() > 10
    assert fit(shapes)[0] == 0
    model = ("--model", tmp_path / "run/model.safetensors")
    assert list(models.load_settings(model[1]).classes.names) == NAMES
    assert json.loads(run("evaluate", shapes, *model, "--json")[1])["class_names"] == NAMES
    assert NAMES[2] in run("evaluate", shapes, *model, "--csv", tmp_path / "s.csv")[1]
    header = next(csv.reader((tmp_path / "s.csv").read_text("utf-8-sig").splitlines()))
    assert header[-2] == f"iou_1_{NAMES[1]}"
    assert run("segment", shapes / "val/images", *model, "--out", tmp_path / "out")[0] == 0
    assert data.read_image(tmp_path / "out/legend.png").float().std() > 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["voc", "coco", "yolo", "labelme"])
def test_real_exports_train_and_are_scored(fit, run, real_data, tmp_path, name):
    assert fit(real_data / "exports" / name, "--trainer.limit_val_batches=1")[0] == 0
    model = ("--model", tmp_path / "run/model.safetensors", "--no-flips")
    report = json.loads(run("evaluate", real_data / "exports" / name, *model, "--json")[1])
    assert (report["images"], len(report["class_names"])) == (3, len(report["iou"]))


@pytest.mark.parametrize("bands", [2, 5])
def test_any_bands_from_the_file_to_the_mask(fit, run, shapes, tmp_path, bands):
    colour = shutil.copy(shapes / "val/images/0.png", tmp_path / "colour.png")
    for path in list(shapes.glob("*/images/*.png")):
        pixels = data.read_image(path).numpy()[np.arange(bands) % 3].astype(np.float32) * 9
        tifffile.imwrite(path.with_suffix(".tif"), pixels, photometric="minisblack", planarconfig=2)
        path.unlink()
    every = [f"--data.transform.init_args.{name}=0.5" for name in ("camera", "faults", "spots")]
    assert fit(shapes, "--data.value_range", "[0,2295]", "--data.ease_in=0", *every)[0] == 0
    model = ("--model", tmp_path / "run/model.safetensors")
    assert models.load(model[1]).net.in_channels == bands
    status, out, (line,) = run(
        "segment", shapes / "val/images", colour, *model, "--out", tmp_path / "out"
    )
    assert (status, "2 of 3" in out) == (1, True)
    assert f"takes {bands} bands, but the image has 3" in line
    assert run("robustness", shapes, *model, "--relight", "--no-flips", "--out", tmp_path)[0] == 0


def test_colours_on_the_command_line_and_in_a_config(fit, shapes, tmp_path):
    colours = torch.tensor([[0, 0, 0], [255, 0, 0], [0, 0, 255], [255, 255, 255]]).byte()
    rewrite(shapes, lambda label: colours[label.clamp(max=3).long()].movedim(2, 0))
    assert (
        fit(shapes, "--data.ignore", "#ffffff", "--data.classes=[#000000,[#ff0000,#0000ff]]")[0]
        == 0
    )
    expected = data.Classes(("#000000", ("#ff0000", "#0000ff")), ("#ffffff",))
    assert models.load_settings(tmp_path / "run/model.safetensors").classes == expected
    (tmp_path / "mine.yaml").write_text("data:\n  ignore: #ffffff\n")
    status, out = fit(shapes, "--config", tmp_path / "mine.yaml", out="two")
    assert (status, "in quotes" in out) == (1, True)


def test_doubtful_labels_are_warned_of(fit, shapes, tmp_path):
    assert "no training pixel has the class 3" in fit(shapes, "--data.classes=4", out="four")[1]
    rewrite(shapes, lambda label: label == 1)
    for path in shapes.glob("val/labels/*.png"):
        data.write_image(torch.zeros(40, 52).bool(), path)
    assert "no foreground" in fit(shapes)[1]
    assert models.load_settings(tmp_path / "run/model.safetensors").threshold == 0.5


def test_a_log_gets_no_bars_and_a_warning_once(folder, tmp_path, capsys):
    for path in (folder / "images").iterdir():
        data.write_image(data.read_image(path)[:, 60:140, 60:140], path)
    assert main(["darken", str(folder / "images"), "--out", str(tmp_path / "out")]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "a.png and 2 more: the field of view is doubtful" in line


def test_a_colour_picture_is_never_called_an_angiogram(folder, tmp_path, capsys):
    data.write_image(255 - data.read_image(folder / "images/a.png"), tmp_path / "a.png")
    main(["segment", str(tmp_path / "a.png"), "--model", "probe", "--out", str(tmp_path / "out")])
    assert "--invert" not in capsys.readouterr().err


@pytest.mark.slow
def test_ddp_counts_each_validation_picture_once(run, shapes, tmp_path):
    draw_shapes(shapes / "val", 3)
    flags = ("--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.accelerator=cpu")
    words = words_of(shapes, tmp_path / "run", *flags, "--model.class_weights=null")
    out = python("-m", "lmm_torch", *words, GLOO_SOCKET_IFNAME="lo", MASTER_ADDR="127.0.0.1")
    model = ("--model", tmp_path / "run/model.safetensors", "--no-flips", "--json")
    alone = json.loads(run("evaluate", shapes, *model)[1])
    assert f"pixel_accuracy      {alone['pixel_accuracy']:.4f}" in out


def test_a_run_resumes_only_as_itself(fit, shapes, tmp_path):
    assert fit(shapes)[0] == 0
    resume, config = ("--ckpt_path=last", "--trainer.max_steps=3"), tmp_path / "run/config.yaml"
    before, moved = config.read_text(), shutil.copytree(shapes, tmp_path / "moved")
    status, out = fit(shapes, *resume, "--model.learning_rate=0.1")
    assert (status, "learning_rate was 0.004, not 0.1" in out) == (1, True)
    draw_shapes(shapes / "train", 1)
    assert "its training pictures were others" in fit(shapes, *resume)[1]
    rewrite(shapes, lambda label: label.index_fill(0, torch.tensor([0]), 3))
    status, out = fit(shapes, *resume)
    assert (status, f"--finetune {tmp_path / 'run/model.safetensors'}" in out) == (1, True)
    assert config.read_text() == before
    assert fit(shapes, "--finetune", tmp_path / "run/model.safetensors", out="new")[0] == 0
    assert fit(moved, *resume)[0] == 0
