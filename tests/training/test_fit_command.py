import signal
import subprocess
import sys
import time

import pytest
import torch
from support import ROOT, close, python, signals
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lmm_torch import models, training

pytestmark = pytest.mark.filterwarnings("ignore")
CONFIGS = ROOT / "configs"
TINY = CONFIGS / "tiny.yaml"


def fit(folder, *more, config=TINY):
    return "fit", "--config", config, "--trainer.default_root_dir", folder, *more


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.mark.slow
def test_tiny_config_learns_and_its_model_segments(run, folder, tmp_path):
    assert run(*fit(tmp_path / "run"))[0] == 0
    log = events(tmp_path / "run")
    losses = [event.value for event in log.Scalars("train/loss_epoch")]
    assert losses[-1] < 0.6 * losses[0]
    assert log.Scalars("val/f1_dim")[-1].value > 0.7
    assert {"image, label, prediction", "probes/stem.top_hat"} <= set(log.Tags()["images"])
    model = tmp_path / "run/model.safetensors"
    assert run("segment", folder / "images", "--model", model, "--out", tmp_path / "out")[0] == 0
    status, _, (line,) = run(*fit(tmp_path / "run"))
    assert status == 1
    assert "--ckpt_path last" in line
    assert run(*fit(tmp_path / "again", config=tmp_path / "run/config.yaml"))[0] == 0
    assert models.load_settings(tmp_path / "again/model.safetensors") == models.load_settings(model)


@pytest.mark.slow
def test_resume_after_a_kill_ends_where_a_whole_run_does(run, tmp_path):
    longer = ("--trainer.max_epochs", "6", "--data.batches_per_epoch", "10")
    command = [sys.executable, "-m", "lmm_torch", *map(str, fit(tmp_path / "killed", *longer))]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "killed/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert torch.load(tmp_path / "killed/last.ckpt")["global_step"] < 60
    assert run(*fit(tmp_path / "killed", *longer, "--ckpt_path", "last"))[0] == 0
    assert run(*fit(tmp_path / "whole", *longer))[0] == 0
    resumed, whole = (torch.load(tmp_path / name / "last.ckpt") for name in ("killed", "whole"))
    assert resumed["global_step"] == 60
    for name, value in whole["state_dict"].items():
        close(resumed["state_dict"][name], value, 1e-5)


@pytest.mark.slow
def test_ddp_on_two_processes(tmp_path):
    flags = ("--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.accelerator=cpu")
    python(
        "-m", "lmm_torch", *fit(tmp_path, *flags), GLOO_SOCKET_IFNAME="lo", MASTER_ADDR="127.0.0.1"
    )
    losses = [event.value for event in events(tmp_path).Scalars("train/loss_epoch")]
    assert losses[-1] < 0.6 * losses[0]
    assert models.load_settings(tmp_path / "model.safetensors").framing.diameter == 120


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drive", "drive_morphological"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_from_windows_train_on_a_users_folder(run, folder, tmp_path, name, encoding):
    config = tmp_path / "mine.yaml"
    config.write_text((CONFIGS / f"{name}.yaml").read_text(), encoding, newline="\r\n")
    flags = [
        "--data.root",
        folder,
        "--data.framing=null",
        "--data.validation_images=1",
        "--trainer.precision=32",
    ]
    flags += ["--data.batches_per_epoch=2", "--data.batch_size=1", "--trainer.max_epochs=1"]
    assert run(*fit(tmp_path / "run", *flags, config=config))[0] == 0
    framing = models.load_settings(tmp_path / "run/model.safetensors").framing
    assert getattr(framing, "diameter", None) is None


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("batch_size", "bach_size", "bach_size"),
        ("radius", "radios", "radios"),
        ("trainer:", "traner:", "traner"),
        ("  root", "\troot", "line 13"),
        ("patch_size: 32", "patch_size: 0", "patch_size must be"),
        ("  batch_size: 4", "  batch_size: 4\n  batch_size: 2", "batch_size is given twice"),
        ("patch_size: 32", "patch_size: None", "patch_size"),
    ],
)
def test_a_faulty_config_gets_one_line(run, tmp_path, right, wrong, message):
    (tmp_path / "mine.yaml").write_text(TINY.read_text().replace(right, wrong), "utf-8")
    status, _, (line,) = run(*fit(tmp_path / "run", config=tmp_path / "mine.yaml"))
    assert status == 1
    assert "mine.yaml" in line
    assert message in line
    assert len(line) < 400


def test_patches_are_seeded_and_never_from_validation_images():
    def first_batch(seed):
        module = training.SegmentationData("synthetic", patch_size=32, seed=seed)
        module.setup("fit")
        held_out = [example.image for example in module._validation]
        assert not any(torch.equal(a, b.image) for a in held_out for b in module._training)
        return next(iter(module.train_dataloader()))[0]

    assert torch.equal(first_batch(0), first_batch(0))
    assert not torch.equal(first_batch(0), first_batch(1))


@pytest.mark.slow
def test_without_the_train_extra(folder, tmp_path):
    program = f"""
import contextlib, sys
sys.modules.update(dict.fromkeys(["lightning", "jsonargparse", "torchmetrics", "tensorboard"]))
from lmm_torch.cli import main
assert main(["segment", {str(folder / "images/a.png")!r}, "--out", {str(tmp_path)!r}]) == 0
with contextlib.redirect_stderr(sys.stdout):
    assert main(["fit", "--config", "x.yaml"]) == 1
"""
    assert 'pip install ".[train]"' in python("-c", program)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ("--trainer.max_steps=3",),
        ("--trainer.enable_checkpointing=false", "--trainer.max_epochs=1"),
        ("--trainer.check_val_every_n_epoch=2", "--trainer.max_epochs=1"),
        ("--trainer.max_epochs=-1", "--trainer.max_time=00:00:00:02"),
    ],
    ids=str,
)
def test_any_end_leaves_a_trained_model(run, tmp_path, flags):
    status, out, _ = run(*fit(tmp_path, *flags, "--data.batches_per_epoch=5"))
    assert status == 0
    assert models.load(out.splitlines()[-1]).net.stem.top_hat.weight.abs().max() > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--trainer.max_epochs=-1",), "max_time"),
        (("--model.learning_rate=1e30",), "NaN"),
        (("--trainer.precision=16-true",), "16-true"),
    ],
    ids=str,
)
def test_a_run_that_cannot_work_says_why(run, tmp_path, flags, message):
    status, _, (line,) = run(*fit(tmp_path, *flags))
    assert (status, message in line) == (1, True)
    assert not (tmp_path / "model.safetensors").exists()


@pytest.mark.slow
@signals
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("workers", [0, 2])
def test_a_signal_leaves_a_checkpoint_that_resumes_exactly(
    run, tmp_path, monkeypatch, number, workers
):
    short = (
        "--trainer.max_epochs=3",
        "--data.batches_per_epoch=4",
        f"--data.num_workers={workers}",
    )
    step = training.SegmentationTask.training_step

    def interrupted(task, *args):
        if task.global_step == 5:
            signal.raise_signal(number)
        return step(task, *args)

    with monkeypatch.context() as patch:
        patch.setattr(training.SegmentationTask, "training_step", interrupted)
        assert run(*fit(tmp_path / "stopped", *short))[0] == 128 + number
    assert torch.load(tmp_path / "stopped/last.ckpt")["global_step"] == 6
    assert run(*fit(tmp_path / "stopped", *short, "--ckpt_path", "last"))[0] == 0
    assert run(*fit(tmp_path / "whole", *short))[0] == 0
    resumed, whole = (torch.load(tmp_path / name / "last.ckpt") for name in ("stopped", "whole"))
    for name, value in whole["state_dict"].items():
        close(resumed["state_dict"][name], value, 1e-5)


def test_the_help_is_short_and_the_full_one_is_behind_a_flag(run, capsys):
    lengths = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            run("fit", flag)
        lengths.append(len(capsys.readouterr().out.splitlines()))
    assert lengths[0] < 60 < 300 < lengths[1]


def test_fit_with_no_arguments_shows_its_help_and_fails(run, capsys):
    with pytest.raises(SystemExit) as stop:
        run("fit")
    assert (stop.value.code, "--data.root" in capsys.readouterr().out) == (2, True)


def test_a_config_may_hold_any_character(run, shapes, tmp_path):
    root = shapes.rename(tmp_path / "\U00020bb7\u7530 \U0001f52c")
    (tmp_path / "own.yaml").write_text(f'data:\n  root: "{root}"\n  patch_size: 32\n', "utf-8")
    flags = ["--trainer.max_steps=1", "--trainer.default_root_dir", tmp_path / "run"]
    flags += ["--data.framing=null"]
    assert run("fit", "--config=tiny", "--config", tmp_path / "own.yaml", *flags)[::2] == (0, [])
    assert run("fit", "--config", tmp_path / "run/config.yaml", "--ckpt_path=last")[0] == 0


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_disk_that_fills_under_the_log_gives_one_line_with_its_file(run, tmp_path, monkeypatch):
    from tensorboard.summary.writer.record_writer import RecordWriter

    write = RecordWriter.write

    def write_a_little(writer, record):
        if len(record) > 1000:
            raise OSError(28, "No space left on device")
        write(writer, record)

    monkeypatch.setattr(RecordWriter, "write", write_a_little)
    flags = ["--trainer.max_steps=2", "--trainer.default_root_dir", tmp_path]
    status, _, (message,) = run("fit", "--config=tiny", *flags)
    assert status == 1
    assert "events.out.tfevents" in message
    assert "No space left" in message
