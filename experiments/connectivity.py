"""What does the clDice loss do to vessels? One small net on DRIVE, trained with it and without.

The threshold comes from two held-out training images, and the scores from the test images.
Components connect through corners. Each finished run is kept in the output folder.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from _common import grid, launch, make_parser, print_table, save
from _nets import fingerprint, fit, remembered
from torch import Tensor

from lmm_torch import data, models, segmentation, training, vessels
from lmm_torch import functional as F

WEIGHTS = {"cross-entropy and Dice": 0.0, "with clDice": 1.0}
CLEANINGS = {"": 0, ", min_area=30": 30}


def one_run(weight: float, seed: int, arguments: Any) -> list[list[float]]:
    """F1, clDice and components per picture, for each cleaning."""
    lightning.seed_everything(seed, verbose=False)
    net = models.SegmentationNet(widths=(16, 32, 48), learnable=False)
    task = training.SegmentationTask(net, dice=1.0, cldice=weight)
    patches = training.SegmentationData(
        str(arguments.root),
        framing=vessels.FundusFraming(),
        transform=[],
        patch_size=64,
        batches_per_epoch=arguments.steps,
        seed=seed,
    )
    fit(task, patches, arguments.precision)
    trained = models.Trained(net, task.threshold, framing=patches.framing)
    segmenter = segmentation.Segmenter(trained, False)
    test = list(data.open_dataset(arguments.root))
    found = [segmenter(image, target["fov"]).mask for image, target in test]
    rows = []
    for min_area in CLEANINGS.values():
        masks = [segmentation.clean(mask, min_area) for mask in found]
        # Each mask stands in for its own picture.
        items = [
            (mask[None].float(), target) for mask, (_, target) in zip(masks, test, strict=True)
        ]
        scores = segmentation.evaluate(lambda x: x > 0.5, items)["fov"]
        rows.append([scores["f1"], scores["cldice"], components(masks)])
    return rows


def components(masks: list[Tensor]) -> float:
    return float(np.mean([int(F.label(mask).max()) for mask in masks]))


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="DRIVE_ROOT")
    parser.add_argument("--steps", type=int, default=600, help="of eight 64x64 patches")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--precision", default="bf16-mixed", help="32-true on older CPUs")
    arguments = parser.parse_args(argv)
    setting = f"{fingerprint(arguments.root)}/{arguments.steps}/{arguments.precision}"
    record = arguments.out / "connectivity.json"
    results = {}
    rows = []
    figure, axes = grid(1, 1, 5.5, 4)
    for name, weight in WEIGHTS.items():
        runs = [
            remembered(
                record, f"{setting}/{weight}/{seed}", partial(one_run, weight, seed, arguments)
            )
            for seed in range(arguments.seeds)
        ]
        for ending, scores in zip(CLEANINGS, np.swapaxes(runs, 0, 1), strict=True):
            results[name + ending] = mean = scores.mean(0)
            cells = zip(mean, np.ptp(scores, 0) / 2, (3, 3, 0), strict=True)
            rows.append([name + ending, *(f"{m:.{n}f} ± {s:.{n}f}" for m, s, n in cells)])
            axes[0, 0].plot(scores[:, 2], scores[:, 0], "o", label=name + ending)
    labels = [target["label"].data for _, target in data.open_dataset(arguments.root)]
    print_table(
        ["loss", "F1", "clDice", "components"],
        [*rows, ["the labels", "", "", f"{components(labels):.0f}"]],
    )
    axes[0, 0].set(xlabel="components per picture", ylabel="F1 in the field of view")
    axes[0, 0].legend()
    save(figure, arguments.out / "connectivity.png")
    return results


if __name__ == "__main__":
    launch(main)
