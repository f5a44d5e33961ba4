"""Thin structures from one to five labelled pictures: our recipes against peers and a control.

A seed also chooses the training pictures, and nothing is held out. The score is the pooled F1 of
one view, at the threshold that the training pictures give. Each finished run is kept.

The control is `morphological` with `convolutions`. `equal_steps` gives ours only as many as that.
"""

import copy
import json
import math
import random
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import _peer
import lightning
import numpy as np
import torch
from _common import add_training_flags, launch, make_parser, print_table, with_spread
from _forest import Forest
from _nets import fingerprint, remembered
from _recipes import FOUNDATION, ProcessTimer, train
from torch import Tensor

from lmm_torch import data, models, segmentation, vessels
from lmm_torch import functional as F

Pair = tuple[Tensor, Tensor]
SCRIBBLED = 0.02


class Task(NamedTuple):
    flag: str
    pictures: int
    tests: tuple[str, ...]


TASKS = {
    "angiograms": Task("angiograms", 2, ("test",)),
    "drive": Task("drive", 2, ("test", "darkened")),
    "worms": Task("worms", 1, ("other wells",)),
    "nuclei": Task("nuclei", 2, ("the others",)),
    "lcsd": Task("lcsd", 5, ("day", "dark")),
    "scribbles": Task("angiograms", 2, ("test",)),
}
IN_FLOAT32 = {"trainer.precision": "32-true"}
CONTROL = {"model.net": json.dumps({"class_path": "_controls.ConvolutionalNet"})}
RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    **FOUNDATION,
    "fine": ("fine", {}),
    "morphological": ("morphological", IN_FLOAT32),
    "convolutions": ("morphological", IN_FLOAT32 | CONTROL),
    "equal_steps": ("morphological", IN_FLOAT32),
    "pretrained": ("pretrained", {}),
}


def pairs_of(root: Path, split: str, darken: bool = False) -> list[Pair]:
    dataset = data.open_dataset(root, split)
    pairs = []
    for index in range(len(dataset)):
        image, label, region = dataset.read(index, False)
        pairs.append((vessels.darken(image, region) if darken else image, label))
    return pairs


def scribbled(label: Tensor) -> Tensor:
    """Strokes along the centre lines and across the background, each on 1% of the pixels."""
    mask = label.bool()
    strokes = torch.full_like(label, _peer.IGNORE)
    rows, columns = torch.meshgrid(*map(torch.arange, label.shape), indexing="ij")
    # A person keeps clear of the rim.
    background = F.distance_transform(~mask) > 2
    hatching = ((rows + columns) % 32 == 0) & background
    squares = rows // 32 * label.shape[1] + columns // 32
    for number, lines in enumerate((hatching, F.thin(mask))):
        left = SCRIBBLED / 2 * label.numel()
        drawn = squares[lines].unique()
        for square in drawn[torch.randperm(len(drawn))]:
            stroke = lines & (squares == square)
            left -= int(stroke.sum())
            if left >= 0:
                strokes[stroke] = number
    return strokes


def pictures_for(name: str, seed: int, arguments: Any) -> tuple[list[Pair], list[list[Pair]]]:
    """Those to train on, and each set to score."""
    task = TASKS[name]
    root = getattr(arguments, task.flag)
    pool = pairs_of(root, "train")
    random.Random(seed).shuffle(pool)
    learnt = pool[: task.pictures]
    if name == "scribbles":
        learnt = [(image, scribbled(label)) for image, label in learnt]
    if name in ("worms", "nuclei"):
        return learnt, [pool[task.pictures :]]
    if arguments.tuning:
        return learnt, [pool[task.pictures :][:8]] * len(task.tests)
    if name == "drive":
        return learnt, [pairs_of(root, "test"), pairs_of(root, "test", darken=True)]
    return learnt, [pairs_of(root / split, "test") for split in task.tests]


def by_recipe(method: str, pairs: list[Pair], seed: int, arguments: Any) -> models.Trained:
    recipe, changes = RECIPES[method]
    with tempfile.TemporaryDirectory() as folder:
        for number, (image, label) in enumerate(pairs):
            data.write_image(image, f"{folder}/images/{number}.png")
            data.write_image(label.byte(), f"{folder}/labels/{number}.png")
        flags = {"data.root": folder, "data.validation_images": 0, "data.upright": "false"}
        flags["trainer.max_steps"] = arguments.steps
        return train(recipe, flags | changes, seed, arguments)


def segmenter_of(method: str, pairs: list[Pair], seed: int, arguments: Any) -> Callable[..., Any]:
    if method in RECIPES:
        return segmentation.Segmenter(by_recipe(method, pairs, seed, arguments), flips=False)
    if method == "forest":
        net: torch.nn.Module = Forest(pairs, seed)
    else:
        bfloat16 = "bf16" in arguments.precision
        net = _peer.train("unet", pairs, 2, arguments.seconds, bfloat16, upright=False)
    return segmentation.Segmenter(
        models.Trained(net, _peer.best_threshold(net, pairs)), flips=False
    )


def one_run(name: str, method: str, seed: int, arguments: Any) -> list[float]:
    """The scores, the count of objects over the labels', and then a recipe's steps."""
    if method == "equal_steps":
        steps = int(kept_run(name, "convolutions", seed, arguments)[-1])
        arguments = copy.copy(arguments)
        arguments.steps, arguments.seconds = steps, 100 * arguments.seconds
    lightning.seed_everything(seed, verbose=False)
    learnt, tests = pictures_for(name, seed, arguments)
    segmenter = segmenter_of(method, learnt, seed, arguments)
    scores = [segmentation.evaluate(segmenter, pairs)["f1"][1] for pairs in tests]
    found = sum(int(F.label(segmenter(image).mask).max()) for image, _ in tests[0])
    labelled = sum(int(F.label(label.bool()).max()) for _, label in tests[0])
    return [*scores, found / labelled, ProcessTimer.steps if method in RECIPES else math.nan]


def kept_run(name: str, method: str, seed: int, arguments: Any) -> list[float]:
    root = getattr(arguments, TASKS[name].flag)
    key = f"{fingerprint(root)} {arguments.seconds:g} {arguments.precision} {arguments.tuning}"
    key += " with counts"  # A row without them would be read as other columns.
    record = arguments.out / "few_labels" / f"{name}_{method}_{seed}.json"
    return remembered(record, key, partial(one_run, name, method, seed, arguments))


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, str], Any]:
    parser = make_parser(__doc__)
    for flag in dict.fromkeys(task.flag for task in TASKS.values()):
        parser.add_argument(f"--{flag}", type=Path, metavar="ROOT")
    add_training_flags(parser)
    methods = [*RECIPES, "unet", "forest"]
    parser.add_argument("--methods", nargs="+", default=methods, choices=methods)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=TASKS)
    parser.add_argument("--tuning", action="store_true", help="score unused training pictures")
    parser.set_defaults(seconds=120, steps=-1)
    arguments = parser.parse_args(argv)
    names = [name for name in arguments.tasks if getattr(arguments, TASKS[name].flag)]
    if not names:
        raise ValueError("give --angiograms, --drive, --worms, --nuclei or --lcsd")
    torch.set_num_threads(1)
    results = {}
    for name in names:
        rows = []
        for method in arguments.methods:
            runs = np.array([kept_run(name, method, seed, arguments) for seed in arguments.seeds])
            results[name, method] = runs[:, :-2].mean(0)
            rows.append([method, *with_spread(runs[:, :-1].tolist()), runs[:, -1].mean()])
        print_table([name, *TASKS[name].tests, "count", "steps"], rows, 0)
    return results


if __name__ == "__main__":
    launch(main)
