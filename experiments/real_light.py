"""What does the morphology earn on real changes of light? One U-Net and one budget, five inputs.

CamVid is trained by day, and scored on its test/ and dusk/. The magnetic tiles are trained on their
two brightest exposures, and scored on each of the six, on other tiles. Each finished run is kept in
the output folder, so an interrupted comparison carries on where it stopped.
"""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from _common import grid, launch, make_parser, print_table, save
from _nets import Centred, fingerprint, fit, remembered
from _tiles import split_tiles
from torch import Tensor

from lmm_torch import data, light, lip, models, segmentation, training

AUGMENTED = "RGB, lighting augmentation"
CAMVID = {"classes": 11, "ignore": 11}
EXPOSURES = range(1, 7)


class Standardised(torch.nn.InstanceNorm2d):
    out_channels = 3

    def __init__(self) -> None:
        super().__init__(3)


class LogMinusImageMean(torch.nn.Module):
    """The control: as invariant as the stem, with no morphology."""

    out_channels = 3

    def forward(self, image: Tensor) -> Tensor:
        u = lip.transmittance(lip.from_image(image)).log()
        return (u - u.mean((2, 3), keepdim=True)) * 1.6


FRONTS = {
    "RGB": Centred,
    AUGMENTED: Centred,
    "standardised": Standardised,
    "log less its mean": LogMinusImageMean,
    "our stem": partial(light.InvariantStem, learnable=False, regional=True),
}


def train(name: str, seed: int, precision: str, root: Path, **settings: Any) -> models.Trained:
    lightning.seed_everything(seed, verbose=False)
    lighting = 0.5 if name == AUGMENTED else 0
    patches = training.SegmentationData(
        str(root), diameter=None, warp=0, camera=0, lighting=lighting, seed=seed, **settings
    )
    patches.setup("fit")
    front = FRONTS[name]()
    classes = len(patches.classes)
    backbone = models.UNet(front.out_channels, classes if classes > 2 else 1, (16, 32, 48, 64, 64))
    net = torch.nn.Sequential(front, backbone)
    task = training.SegmentationTask(
        net, 6e-3, class_weights="balanced" if classes > 2 else None, dice=0.7
    )
    fit(task, patches, precision)
    return models.Trained(net.eval())


def train_on_camvid(name: str, seed: int, precision: str, root: Path, steps: int) -> models.Trained:
    shape = {"patch_size": 112, "batch_size": 4, "batches_per_epoch": steps, "upright": True}
    return train(name, seed, precision, root / "train", **shape, **CAMVID)


def scores(trained: models.Trained, dataset: data.SegmentationDataset) -> dict[str, Any]:
    return segmentation.evaluate(segmentation.Segmenter(trained, flips=False), dataset)


def on_camvid(name: str, seed: int, arguments: Any) -> list[float]:
    root = arguments.camvid
    trained = train_on_camvid(name, seed, arguments.precision, root, arguments.steps)
    return [
        scores(trained, data.open_dataset(root / s, **CAMVID))["miou"] for s in ("test", "dusk")
    ]


def on_tiles(name: str, seed: int, arguments: Any) -> list[float]:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        split_tiles(arguments.tiles, root)
        shape = {"patch_size": 48, "batch_size": 8, "batches_per_epoch": arguments.steps}
        trained = train(name, seed, arguments.precision, root / "bright", focus=0.5, **shape)
        sets = (data.open_dataset(root / f"exposure{n}") for n in EXPOSURES)
        return [scores(trained, dataset)["f1"][1] for dataset in sets]


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    parser = make_parser(__doc__)
    parser.add_argument("--camvid", type=Path, metavar="ROOT", help="holds train, val, test, dusk")
    parser.add_argument("--tiles", type=Path, metavar="ROOT", help="holds exp1_num_*.jpg and .png")
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--precision", default="bf16-mixed", help="32-true on older CPUs")
    arguments = parser.parse_args(argv)
    trials = {
        "camvid": (on_camvid, "mIoU on CamVid", ["day", "dusk"]),
        "tiles": (on_tiles, "pooled F1 on the tiles", [f"exposure {n}" for n in EXPOSURES]),
    }
    trials = {key: trial for key, trial in trials.items() if getattr(arguments, key)}
    if not trials:
        raise ValueError("give --camvid, --tiles or both")
    record = arguments.out / f"real_light_{arguments.steps}.json"
    results = {}
    figure, axes = grid(1, len(trials), 6, 4)
    for ax, (key, (run, title, columns)) in zip(axes[0], trials.items(), strict=True):
        rows = []
        setting = f"{fingerprint(getattr(arguments, key))}/{arguments.precision}/{key}"
        for name in FRONTS:
            runs = [
                remembered(record, f"{setting}/{name}/{seed}", partial(run, name, seed, arguments))
                for seed in range(arguments.seeds)
            ]
            mean = np.mean(runs, 0)
            spread = np.ptp(runs, 0) / 2
            results[key, name] = mean
            rows.append([name, *(f"{m:.3f} ± {s:.3f}" for m, s in zip(mean, spread, strict=True))])
            ax.errorbar(columns, mean, spread, marker="o", label=name)
        print(f"{title}, ± half the range over seeds.")
        print_table(["input", *columns], rows)
        ax.set(title=title, ylim=(0, None))
        ax.tick_params(labelsize=8)
    axes[0, 0].legend()
    save(figure, arguments.out / "real_light.png")
    return results


if __name__ == "__main__":
    launch(main)
