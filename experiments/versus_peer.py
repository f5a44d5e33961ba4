"""Our pretrained recipe against what a practitioner would do instead, at equal training time.

Every net trains by day, on one core, and time is the process's own, so other work on the machine
does not shorten a run. Two controls are our recipe with no front, and with a plain gain. The first
dusk and night frames served to choose the recipe, and are left out of the scores; --tuning scores
on those instead. Each finished run is kept, so several processes can share the seeds.
"""

import contextlib
import io
import json
import random
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import _peer
import lightning
import numpy as np
import torch
from _common import grid, launch, make_parser, print_table, save
from _nets import fingerprint, remembered
from _tiles import split_tiles
from lightning.pytorch.callbacks import Timer
from torch import Tensor
from torch.utils.data import Subset

from lmm_torch import cli, data, models, segmentation

PEER = "peer"
OURS = "ours"
TUNING_FRAMES = {"camvid": 20, "mfnet": 16}


class Gain(torch.nn.Module):
    """The simplest front: one factor, to the mean brightness of ImageNet."""

    def forward(self, image: Tensor) -> Tensor:
        return (image * 0.45 / image.mean((1, 2, 3), keepdim=True).clamp(min=1e-3)).clamp(max=1)


class ProcessTimer(Timer):
    def __init__(self, seconds: float) -> None:
        super().__init__({"seconds": seconds}, verbose=False)
        self.began: float | None = None

    def on_train_start(self, *_: Any) -> None:
        self.began = time.process_time()

    def time_elapsed(self, stage: str = "train") -> float:
        return 0.0 if self.began is None else time.process_time() - self.began


FRONTS = {
    OURS: "frozen",
    "no_front": "null",
    "plain_gain": json.dumps({"class_path": "versus_peer.Gain"}),
}


class Task(NamedTuple):
    train: Path
    options: dict[str, int]
    tests: list[Any]
    measure: Callable[[dict[str, Any]], float] = lambda report: report["miou"]


@contextlib.contextmanager
def task_of(name: str, root: Path, tuning: bool) -> Iterator[Task]:
    if name == "tiles":
        with tempfile.TemporaryDirectory() as scratch:
            split_tiles(root, Path(scratch))
            tests = [data.open_dataset(Path(scratch, f"exposure{n}")) for n in (6, 1)]
            yield Task(Path(scratch, "bright"), {}, tests, lambda report: report["f1"][1])
        return
    options = {"classes": 11, "ignore": 11} if name == "camvid" else {"classes": 4}
    folders = ("val" if tuning else "test", "dusk") if name == "camvid" else ("day", "night")
    day, dark = (data.open_dataset(root / folder, **options) for folder in folders)  # type: ignore[arg-type]
    cut = TUNING_FRAMES[name]
    frames = range(cut) if tuning else range(cut, len(dark))
    day = [] if tuning and name == "mfnet" else [day]
    yield Task(root / "train", options, [*day, Subset(dark, frames)])


def train_ours(method: str, task: Task, seed: int, arguments: Any) -> models.Trained:
    timer = {"class_path": "versus_peer.ProcessTimer", "init_args": {"seconds": arguments.seconds}}
    with tempfile.TemporaryDirectory() as run, contextlib.redirect_stdout(io.StringIO()):
        flags = {
            "data.root": task.train,
            **{f"data.{name}": value for name, value in task.options.items()},
            "model.net.init_args.front": FRONTS[method],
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
        if cli.main(["fit", "--config", "pretrained", *words, *arguments.fit]):
            raise ValueError("fit failed")
        path = Path(run, "model.safetensors")
        if method != "plain_gain":
            return models.load(path)
        classes = task.options.get("classes", 1)
        return models.load(
            path, models.PretrainedNet(classes=classes, front=Gain(), pretrained=False)
        )


def train_peer(task: Task, seed: int, arguments: Any) -> models.Trained:
    """For two classes it gets the care that ours does: a threshold from a tenth of the pictures."""
    lightning.seed_everything(seed, verbose=False)
    dataset = data.open_dataset(task.train, "train", **task.options)  # type: ignore[arg-type]
    pairs = [dataset.read(index, False)[:2] for index in range(len(dataset))]
    random.shuffle(pairs)
    classes = len(dataset.classes)
    held = round(len(pairs) / 10) * (classes == 2)
    net = _peer.train(pairs[held:], classes, arguments.seconds, "bf16" in arguments.precision)
    if not held:
        return models.Trained(net)
    segmenter = segmentation.Segmenter(net, flips=False)
    score = torch.cat([segmenter(image).score.flatten() for image, _ in pairs[:held]])
    label = torch.cat([label.flatten() for _, label in pairs[:held]])

    def f1(threshold: float) -> float:
        pixels = segmentation.Confusion(2)
        pixels.add(score > threshold, label)
        return pixels.f1[1].nan_to_num().item()

    return models.Trained(net, max((n / 100 for n in range(1, 100)), key=f1))


def one_run(name: str, method: str, seed: int, arguments: Any) -> list[float]:
    with task_of(name, getattr(arguments, name), arguments.tuning) as task:
        train = train_peer if method == PEER else partial(train_ours, method)
        segmenter = segmentation.Segmenter(train(task, seed, arguments), flips=False)
        return [task.measure(segmentation.evaluate(segmenter, test)) for test in task.tests]


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, str], Any]:
    parser = make_parser(__doc__)
    titles = {"camvid": "CamVid, mIoU", "mfnet": "MFNet, mIoU", "tiles": "the tiles, pooled F1"}
    for name in titles:
        parser.add_argument(f"--{name}", type=Path, metavar="ROOT")
    parser.add_argument("--seconds", type=float, default=180, help="of training, per run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", default=[PEER, *FRONTS], choices=[PEER, *FRONTS])
    parser.add_argument("--precision", default="bf16-mixed", help="32-true on older CPUs")
    parser.add_argument("--tuning", action="store_true", help="score on the frames for tuning")
    parser.add_argument("--fit", action="append", default=[], help="--fit=--KEY=VALUE for our runs")
    arguments = parser.parse_args(argv)
    names = [name for name in titles if getattr(arguments, name)]
    if not names or (arguments.tuning and arguments.tiles):
        raise ValueError("give --camvid, --mfnet or --tiles; the last has no frames for tuning")
    torch.set_num_threads(1)
    figure, axes = grid(1, len(names), 4.6, 3.6)
    results = {}
    for ax, name in zip(axes[0], names, strict=True):
        rows = []
        for place, method in enumerate(arguments.methods):
            root = fingerprint(getattr(arguments, name))
            runs = []
            for seed in arguments.seeds:
                settings = (arguments.seconds, arguments.precision, arguments.tuning, arguments.fit)
                record = arguments.out / "versus_peer" / f"{name}_{method}_{seed}.json"
                run = partial(one_run, name, method, seed, arguments)
                runs.append(remembered(record, f"{root} {settings}", run))
            mean = np.mean(runs, 0)
            spread = np.ptp(runs, 0) / 2
            results[name, method] = mean
            rows.append(
                [method, *(f"{m:.3f} ± {s:.3f}" for m, s in zip(mean, spread, strict=True))]
            )
            ax.bar(np.arange(len(mean)) + 0.2 * place - 0.3, mean, 0.2, yerr=spread, label=method)
        columns = ["good light", "bad light"][-len(mean) :]
        print(f"{titles[name]}, ± half the range over seeds.")
        print_table(["method", *columns], rows)
        ax.set_xticks(range(len(columns)), columns)
        ax.set_title(titles[name])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, arguments.out / "versus_peer.png")
    return results


if __name__ == "__main__":
    launch(main)
