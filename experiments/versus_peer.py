"""Our recipes against what a practitioner would do instead, and against their own controls.

Every net trains in good light, on one core, and time is the process's own, so other work on the
machine does not shorten a run. Each finished run is kept, so several processes can share the work.
"""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import _peer
import numpy as np
import torch
from _common import add_training_flags, launch, make_parser, print_table, with_spread
from _nets import fingerprint, remembered
from _recipes import FOR_EXPOSURE_ALONE, FOUNDATION, train

from lmm_torch import data, segmentation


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


# Each is a recipe, and what is changed in it.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    **FOUNDATION,
    "ours": ("pretrained", {}),
    "no_front": ("pretrained", {"model.net.init_args.front": "null"}),
    "contrast_front": ("pretrained", {"model.net.init_args.front": "contrast"}),
    "invariant_front": ("pretrained", FOR_EXPOSURE_ALONE),
    "grey_blur_gain": ("pretrained", control("front", "GreyBlurGain")),
    "linear": ("pretrained", control("front", "LinearFront")),
    "general": ("general", {}),
}


def one_run(name: str, method: str, seed: int, arguments: Any) -> list[float]:
    """Pooled F1 for two classes, and mIoU for more."""
    root = getattr(arguments, name)
    task = TASKS[name]
    if method == "peer":
        trained = _peer.trained(root / "train", task.options, seed, arguments)
    else:
        recipe, changes = METHODS[method]
        labels = {f"data.{name}": value for name, value in task.options.items()}
        trained = train(recipe, {"data.root": root / "train", **labels, **changes}, seed, arguments)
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
