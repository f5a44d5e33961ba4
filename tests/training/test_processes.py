"""Training beside other processes and devices: workers, DDP, signals and precision."""

import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, python

from lmm_torch import training
from lmm_torch.training import _trainer, _workers

pytestmark = pytest.mark.filterwarnings("ignore")
DDP = ("--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.accelerator=cpu")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="signals a process group")
@pytest.mark.parametrize(
    ("flags", "send", "number"),
    [
        (DDP, "killpg", signal.SIGINT),
        (DDP, "kill", signal.SIGTERM),
        (("--data.num_workers=2",), "killpg", signal.SIGINT),
    ],
    ids=["Ctrl-C under DDP", "SIGTERM to the first process", "Ctrl-C with workers"],
)
def test_a_signal_in_a_later_epoch_leaves_a_checkpoint(tmp_path, flags, send, number):
    command = [sys.executable, "-m", "lmm_torch", "fit", "--config", ROOT / "configs/tiny.yaml"]
    command += [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_epochs=999", *flags]
    local = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=local, start_new_session=True
    ) as process:
        try:
            while not (tmp_path / "last.ckpt").exists() and process.poll() is None:
                time.sleep(0.02)
            time.sleep(0.3)
            getattr(os, send)(process.pid, number)
            _, said = process.communicate(timeout=120)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 128 + number, said
    assert f"stopped at step {torch.load(tmp_path / 'last.ckpt')['global_step']};" in said


def test_ctrl_c_where_lightning_has_no_handler(run, tmp_path, monkeypatch):
    from lightning.pytorch.trainer.connectors import signal_connector

    step = training.SegmentationTask.training_step
    monkeypatch.setattr(signal_connector, "_IS_WINDOWS", True)
    catchable = {signal.SIGINT, signal.SIGTERM}
    monkeypatch.setattr(signal, "valid_signals", lambda: catchable)
    monkeypatch.setattr(
        training.SegmentationTask,
        "training_step",
        lambda *args: signal.raise_signal(signal.SIGINT) or step(*args),
    )
    before = signal.getsignal(signal.SIGINT)  # In a background job it is ignored.
    assert run("fit", "--config", "tiny", "--trainer.default_root_dir", tmp_path)[0] == 130
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 1
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="has no forkserver")
def test_hundreds_of_pictures_reach_a_worker_that_is_not_forked(tmp_path):
    (tmp_path / "script.py").write_text("""
import multiprocessing, torch
from lmm_torch import data, training
if __name__ == "__main__":
    multiprocessing.set_start_method("forkserver")
    mine = [(torch.rand(3, 40, 40), torch.randint(2, (40, 40))) for _ in range(300)]
    batches = []
    for workers in (0, 1):
        module = training.SegmentationData(
            train=[data.SyntheticVessels(300, 40), mine], framing=None, classes=2, patch_size=16,
            num_workers=workers,
        )
        module.setup("fit")
        batches.append(next(iter(module.train_dataloader()))[0])
    print(torch.equal(*batches))
""")
    assert python(tmp_path / "script.py") == "True\n"


@pytest.mark.parametrize(
    ("device", "asked", "method", "workers", "pinned"),
    [
        ("cpu", None, "fork", 0, False),
        ("cuda", None, "fork", 8, True),
        ("cuda", 0, "fork", 0, True),
        ("mps", None, "spawn", 0, False),
    ],
)
def test_a_fast_device_is_fed_by_workers(monkeypatch, device, asked, method, workers, pinned):
    monkeypatch.setattr(_workers, "suggested_max_num_workers", lambda processes: 31)
    monkeypatch.setattr("multiprocessing.get_start_method", lambda *_: method)
    module = training.SegmentationData("synthetic", num_workers=asked)
    strategy = SimpleNamespace(root_device=torch.device(device))
    module.trainer = SimpleNamespace(strategy=strategy, num_devices=1)
    settings = module._loading()
    assert (settings["num_workers"], settings["pin_memory"]) == (workers, pinned)


@pytest.mark.parametrize(
    ("accelerator", "has_gpu", "expected"),
    [
        ("auto", True, "bf16-mixed"),
        ("cpu", True, "32-true"),
        ("mps", True, "32-true"),
        ("auto", False, "32-true"),
    ],
)
def test_the_precision_suits_the_device_that_is_used(monkeypatch, accelerator, has_gpu, expected):
    monkeypatch.setattr(_trainer, "cpu_has_bfloat16", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_gpu)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda *_: True)
    assert _trainer.precision_for(accelerator) == expected


def test_bfloat16_on_a_cpu_without_it_gets_a_warning(monkeypatch):
    monkeypatch.setattr(_trainer, "cpu_has_bfloat16", lambda: False)
    strategy = SimpleNamespace(root_device=torch.device("cpu"))
    with pytest.warns(UserWarning, match="precision auto"):
        _trainer.warn_if_slow(SimpleNamespace(strategy=strategy, precision="bf16-mixed"))
