"""``training.fit``, and what a run may and may not do to its folder."""

import datetime
import errno
import re
import shutil
from pathlib import Path

import lightning
import pytest
import torch
import yaml
from support import ROOT, close

from lmm_torch import data, models, training, vessels
from lmm_torch.cli import _fit, _flags
from lmm_torch.training import _trainer
from lmm_torch.training._runs import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def fit(run, tmp_path):
    def call(*more, config="tiny", out="run"):
        folder = ("--trainer.default_root_dir", tmp_path / out)
        return run("fit", "--config", config, *folder, "--trainer.max_steps=1", *more)

    return call


@pytest.fixture
def trainers(monkeypatch):
    """Each trainer that is run."""
    seen, original = [], lightning.Trainer.fit

    def fit(trainer, *arguments, **options):
        seen.append(trainer)
        return original(trainer, *arguments, **options)

    monkeypatch.setattr(lightning.Trainer, "fit", fit)
    return seen


def test_fit_builds_the_net_for_its_data_and_returns_the_saved_one(shapes, tmp_path):
    def build(classes, in_channels):
        return torch.nn.Conv2d(in_channels, classes, 1)

    patches = training.SegmentationData(str(shapes), transform=[], batches_per_epoch=60)
    options = {"task": {"learning_rate": 0.5}, "trainer": {"max_epochs": 3}}
    trained = training.fit(build, patches, tmp_path / "run", **options)
    stored = models.load(tmp_path / "run/model.safetensors", build(3, 3))
    close(trained.net.weight, stored.net.weight, 0)
    assert trained.settings == stored.settings
    assert trained.settings.classes == data.Classes((0, 1, 2), (255,))
    image, target = data.open_dataset(shapes, "val")[0]
    assert (trained.net(image / 255).argmax(0) == target["label"]).float().mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("time", ["300", "00:05:00", "00:00:05:00", '{"minutes": 5}'])
def test_five_minutes_in_any_spelling(fit, trainers, time):
    assert fit("--trainer.max_time", time)[0] == 0
    (timer,) = (each for each in trainers[0].callbacks if hasattr(each, "time_remaining"))
    total = datetime.timedelta(seconds=timer.time_remaining() + timer.time_elapsed())
    assert total == datetime.timedelta(minutes=5)


@pytest.mark.slow
def test_a_day_in_a_config_and_a_precision_by_the_hardware(fit, trainers, tmp_path, monkeypatch):
    monkeypatch.setattr(_trainer, "cpu_has_bfloat16", lambda: True)
    (tmp_path / "day.yaml").write_text("trainer:\n  max_time: 1:00:00:00\n  precision: auto\n")
    assert fit("--config", tmp_path / "day.yaml", "--trainer.accelerator=cpu")[0] == 0
    (timer,) = (each for each in trainers[0].callbacks if hasattr(each, "time_remaining"))
    assert timer.time_remaining() + timer.time_elapsed() == pytest.approx(24 * 3600)
    assert trainers[0].precision == "bf16-mixed"
    assert fit("--config", tmp_path / "day.yaml", "--trainer.precision=32", out="two")[0] == 0
    assert trainers[1].precision == "32-true"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--trainer.max_time", "5:00"), "HH:MM:SS"),
        (("--trainer.accelerator=gpu", "--trainer.devices=[99]"), "cannot be set up"),
        (("--data.framing", "None"), "data.framing"),
        (("--data.classes", "[0,1"), "commas"),
        (
            ("--data.batch_size=1", "--data.patch_size=8", "--model.net.widths=[2,2,2,2]"),
            "raise batch_size or patch_size",
        ),
    ],
    ids=str,
)
def test_a_bad_flag_gets_a_message(fit, flags, message):
    status, _, (line,) = fit(*flags)
    assert (status, message in line) == (1, True)


def test_a_finished_model_without_its_checkpoint_is_kept(fit, tmp_path):
    assert fit()[0] == 0
    shutil.move(tmp_path / "run/last.ckpt", tmp_path / "moved.ckpt")
    before = (tmp_path / "run/model.safetensors").read_bytes()
    for checkpoint in ("last", tmp_path / "moved.ckpt"):
        status, _, (line,) = fit("--ckpt_path", checkpoint)
        assert (status, "no last.ckpt to resume from" in line) == (1, True)
    assert (tmp_path / "run/model.safetensors").read_bytes() == before


@pytest.mark.slow
def test_one_run_does_not_resume_into_the_folder_of_another(fit, tmp_path):
    assert fit()[0] == 0
    assert fit("--model.learning_rate=0.1", out="other")[0] == 0
    status, _, (line,) = fit("--ckpt_path", tmp_path / "run/last.ckpt", out="other")
    assert (status, "learning_rate was 0.1" in line) == (1, True)
    assert (
        fit("--ckpt_path", tmp_path / "run/last.ckpt", "--trainer.max_steps=2", out="new")[0] == 0
    )


def test_a_folder_that_is_in_use_is_refused(fit, tmp_path):
    with RunFolder(tmp_path / "run").claimed():
        status, _, (line,) = fit()
    assert (status, "another run is using it" in line) == (1, True)
    assert fit()[0] == 0


def test_the_users_config_is_kept(fit, tmp_path):
    (tmp_path / "run").mkdir()
    own = shutil.copy(ROOT / "configs/tiny.yaml", tmp_path / "run/config.yaml")
    assert fit("--bits", 12, config=own)[0] == 0
    assert own.read_text() == (ROOT / "configs/tiny.yaml").read_text()
    stored = yaml.safe_load((tmp_path / "run/config.run.yaml").read_text())
    assert (stored["trainer"]["max_steps"], stored["data"]["bits"]) == (1, 12)


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(fit, tmp_path, monkeypatch):
    assert fit()[0] == 0
    before, write = (tmp_path / "run/last.ckpt").read_bytes(), Path.write_bytes

    def full(path, content):
        if content.startswith(b"PK"):
            assert path.parent == tmp_path / "run"
            write(path, content[:99])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(Path, "write_bytes", full)
    status, _, (line,) = fit("--ckpt_path=last", "--trainer.max_steps=40")
    assert (status, "last.ckpt: cannot be written (No space" in line) == (1, True)
    assert (tmp_path / "run/last.ckpt").read_bytes() == before
    assert not list((tmp_path / "run").glob("*.part"))


@pytest.mark.parametrize(
    ("config", "flags", "expected"),
    [
        ("general", (), vessels.FundusFraming(70)),
        ("drive", ("--data.framing=inherit",), vessels.FundusFraming(70)),
        ("general", ("--data.framing=null",), models.Framing()),
        ("tiny", (), vessels.FundusFraming(120)),
    ],
)
def test_fine_tuning_keeps_the_models_scale_unless_told(fit, tmp_path, config, flags, expected):
    framing = vessels.FundusFraming(70, quick=True)
    models.save(models.Trained(models.UNet(3, 1, (2,)), framing=framing), tmp_path / "start")
    flags += ("--finetune", tmp_path / "start", "--data.root=synthetic", "--data.patch_size=32")
    assert fit(*flags, "--trainer.precision=32", config=config)[0] == 0
    assert models.load(tmp_path / "run/model.safetensors").settings.framing == expected
    stored = yaml.safe_load((tmp_path / "run/config.yaml").read_text())
    assert stored["model"]["net"]["class_path"] == "lmm_torch.models.UNet"


def test_a_picture_of_one_pixel(fit, run, shapes, tmp_path):
    for split in ("train", "val"):
        data.write_image(torch.full((3, 1, 1), 99).byte(), shapes / split / "images/dot.png")
        data.write_image(torch.ones(1, 1).byte(), shapes / split / "labels/dot.png")
    flags = ("--data.root", shapes, "--data.patch_size=32", "--trainer.precision=32")
    assert fit(*flags, config="general")[0] == 0
    for model in (tmp_path / "run/model.safetensors", "fundus", "probe"):
        words = ("segment", shapes / "val/images/dot.png", "--out", tmp_path / "out")
        status, _, lines = run(*words, "--model", model)
        assert status == len(lines) <= 1
    assert data.read_label(tmp_path / "out/dot_mask.png").shape == (1, 1)


def test_every_flag_in_the_short_help_is_a_setting():
    listed = {usage.split()[0] for flags in _flags.FIT_FLAGS.values() for usage in flags}
    assert listed <= set(re.findall(r"--[\w.]+", _fit.make_fit_parser([]).format_help()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the target is thicker")
def test_a_config_names_further_losses(fit, tmp_path):
    names = ["BoundaryLoss", "CLDiceLoss", "HausdorffLoss", "SkeletonRecallLoss"]
    losses = [{"class_path": f"lmm_torch.nn.{name}"} for name in names]
    losses[2]["init_args"] = {"alpha": 1, "spacing": [1, 2]}
    (tmp_path / "more.yaml").write_text(yaml.dump({"model": {"losses": losses}}))
    assert fit("--config", tmp_path / "more.yaml")[0] == 0
    stored = tmp_path / "run/config.yaml"
    assert fit("--model.loss_weights=[0,0,0,0]", config=stored, out="off")[0] == 0
    assert fit(out="plain")[0] == 0
    more, off, plain = (
        torch.nn.utils.parameters_to_vector(
            models.load(tmp_path / f"{n}/model.safetensors").net.parameters()
        )
        for n in ("run", "off", "plain")
    )
    assert torch.allclose(off, plain)
    assert not torch.allclose(more, plain)
