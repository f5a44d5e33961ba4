"""Run a recipe on one core, for so many seconds of the process's own time."""

import contextlib
import io
import json
import tempfile
import time
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import Timer

from lmm_torch import cli, models

# With these, pretrained.yaml cancels exposure, and does nothing against real darkness.
FOR_EXPOSURE_ALONE = {
    "model.net.init_args.front": "frozen",
    "model.dim": "null",
    "model.threshold_slack": 0,
    "data.transform.init_args.low_light": 0,
}

# The recipe `foundation` and its controls, each as a recipe and what is changed in it.
FOUNDATION: dict[str, tuple[str, dict[str, Any]]] = {
    "foundation": ("foundation", {}),
    "encoder_alone": ("foundation", {"model.net.init_args.detail": "false"}),
    "foundation_convolutions": (
        "foundation",
        {"model.net": json.dumps({"class_path": "_controls.ConvolutionalFoundationNet"})},
    ),
}


class ProcessTimer(Timer):
    steps = 0

    def __init__(self, seconds: float) -> None:
        super().__init__({"seconds": seconds}, verbose=False)
        self.began: float | None = None

    def on_train_start(self, _: Any, task: Any) -> None:
        self.began = time.process_time()
        ProcessTimer.net = task.net  # A model file cannot rebuild a net that holds a control.

    def on_train_end(self, trainer: Any, _: Any) -> None:
        ProcessTimer.steps = trainer.global_step

    def time_elapsed(self, stage: str = "train") -> float:
        return 0.0 if self.began is None else time.process_time() - self.began


def train(recipe: str, changes: dict[str, Any], seed: int, arguments: Any) -> models.Trained:
    timer = {"class_path": "_recipes.ProcessTimer", "init_args": {"seconds": arguments.seconds}}
    with tempfile.TemporaryDirectory() as run, contextlib.redirect_stdout(io.StringIO()):
        flags = {
            "seed_everything": seed,
            "data.seed": seed,
            "trainer.max_time": "null",
            "trainer.callbacks": json.dumps([timer]),
            "trainer.precision": arguments.precision,
            "trainer.limit_val_batches": 10,
            "trainer.enable_progress_bar": "false",
            "trainer.enable_checkpointing": "false",
            "trainer.accelerator": "cpu",
            "trainer.default_root_dir": run,
            **changes,
        }
        words = [f"--{name}={value}" for name, value in flags.items()]
        if cli.main(["fit", "--config", recipe, *words]):
            raise ValueError("fit failed")
        return models.load(Path(run, "model.safetensors"), ProcessTimer.net)
