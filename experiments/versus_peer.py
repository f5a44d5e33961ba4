"""Our recipes against what a practitioner would do instead, and against their own controls.

Every net trains in good light, on one core, and time is the process's own, so other work on the
machine does not shorten a run. Each finished run is kept, so several processes can share the work.
"""

import contextlib
import importlib
import io
import json
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import _peer
import numpy as np
import torch
from _common import add_training_flags, launch, make_parser, print_table, with_spread
from _nets import fingerprint, remembered
from lightning.pytorch.callbacks import Timer

from lmm_torch import cli, data, models, segmentation


class Task(NamedTuple):
    options: dict[str, int]
    tests: tuple[str, ...]


TASKS = {
    "lcsd": Task({}, ("day", "dark")),
    "mfnet": Task({"classes": 4}, ("day", "night", "night2")),
    "camvid": Task({"classes": 11, "ignore": 11}, ("test", "dusk")),
}


def control(part: str, name: str) -> dict[str, str]:
    return {f"model.net.init_args.{part}": json.dumps({"class_path": f"_controls.{name}"})}


FOR_EXPOSURE_ALONE = {
    "model.net.init_args.front": "frozen",
    "model.dim": "null",
    "model.threshold_slack": 0,
    "data.transform.init_args.low_light": 0,
}
# Each is a recipe, and what is changed in it.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "ours": ("pretrained", {}),
    "no_front": ("pretrained", {"model.net.init_args.front": "null"}),
    "contrast_front": ("pretrained", {"model.net.init_args.front": "contrast"}),
    "invariant_front": ("pretrained", FOR_EXPOSURE_ALONE),
    "plain_gain": ("pretrained", control("front", "Gain")),
    "grey_gain": ("pretrained", control("front", "GreyGain")),
    "grey_blur_gain": ("pretrained", control("front", "GreyBlurGain")),
    "linear": ("pretrained", control("front", "LinearFront")),
    "general": ("general", {}),
    "general_learned": ("general", {"model.net.init_args.learnable": "true"}),
    "general_linear": ("general", control("stem", "LinearStem")),
}


class ProcessTimer(Timer):
    def __init__(self, seconds: float) -> None:
        super().__init__({"seconds": seconds}, verbose=False)
        self.began: float | None = None

    def on_train_start(self, _: Any, task: Any) -> None:
        self.began = time.process_time()
        ProcessTimer.net = task.net  # A model file cannot rebuild a net that holds a control.

    def time_elapsed(self, stage: str = "train") -> float:
        return 0.0 if self.began is None else time.process_time() - self.began


def train_ours(method: str, root: Path, task: Task, seed: int, arguments: Any) -> models.Trained:
    recipe, changes = METHODS[method]
    timer = {"class_path": "versus_peer.ProcessTimer", "init_args": {"seconds": arguments.seconds}}
    with tempfile.TemporaryDirectory() as run, contextlib.redirect_stdout(io.StringIO()):
        flags = {
            "data.root": root,
            **{f"data.{name}": value for name, value in task.options.items()},
            **changes,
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
        }
        words = [f"--{name}={value}" for name, value in flags.items()]
        if cli.main(["fit", "--config", recipe, *words]):
            raise ValueError("fit failed")
        # When this runs as a script, the config has imported it a second time.
        net = importlib.import_module("versus_peer").ProcessTimer.net
        return models.load(Path(run, "model.safetensors"), net)


def one_run(name: str, method: str, seed: int, arguments: Any) -> list[float]:
    """Pooled F1 for two classes, and mIoU for more."""
    root = getattr(arguments, name)
    task = TASKS[name]
    if method == "peer":
        trained = _peer.trained(root / "train", task.options, seed, arguments)
    else:
        trained = train_ours(method, root / "train", task, seed, arguments)
    segmenter = segmentation.Segmenter(trained, flips=False)
    scores = []
    for split in task.tests:
        report = segmentation.evaluate(segmenter, data.open_dataset(root / split, **task.options))
        scores.append(report["miou"] if task.options else report["f1"][1])
    return scores


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, str], Any]:
    parser = make_parser(__doc__)
    for name in TASKS:
        parser.add_argument(f"--{name}", type=Path, metavar="ROOT")
    add_training_flags(parser)
    methods = ["peer", *METHODS]
    parser.add_argument("--methods", nargs="+", default=methods, choices=methods)
    arguments = parser.parse_args(argv)
    names = [name for name in TASKS if getattr(arguments, name)]
    if not names:
        raise ValueError("give --lcsd, --mfnet or --camvid")
    torch.set_num_threads(1)
    results = {}
    for name in names:
        key = f"{fingerprint(getattr(arguments, name))} {arguments.seconds:g} {arguments.precision}"
        rows = []
        for method in arguments.methods:
            runs = []
            for seed in arguments.seeds:
                record = arguments.out / "versus_peer" / f"{name}_{method}_{seed}.json"
                runs.append(
                    remembered(record, key, partial(one_run, name, method, seed, arguments))
                )
            results[name, method] = np.mean(runs, 0)
            rows.append([method, *with_spread(runs)])
        print_table([name, *TASKS[name].tests], rows)
    return results


if __name__ == "__main__":
    launch(main)
