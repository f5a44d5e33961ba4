"""What does the morphology earn? One U-Net and one short budget, behind five kinds of input.

Only "RGB, lighting augmentation" sees a change of light in training. Each finished run is kept in
the output folder, so an interrupted comparison carries on where it stopped.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from _common import grid, launch, make_parser, print_table, save
from _nets import Centred, fingerprint, fit, remembered
from torch import Tensor
from torch.nn.functional import avg_pool2d

from lmm_torch import data, light, lip, models, segmentation, training, vessels

STRENGTHS = (0, 100, 175, 210, 230, 240, 250)
PAPER_STRENGTH = 230
AUGMENTED = "RGB, lighting augmentation"


class LogMinusMean(torch.nn.Module):
    """The linear way to be invariant, over a window as wide as the stem's hats."""

    out_channels = 3

    def forward(self, image: Tensor) -> Tensor:
        u = lip.transmittance(lip.from_image(image)).log()
        mean = avg_pool2d(u, (15, 1), 1, (7, 0), count_include_pad=False)
        return (u - avg_pool2d(mean, (1, 15), 1, (0, 7), count_include_pad=False)) * 16


STEMS = {
    "RGB": Centred,
    AUGMENTED: Centred,
    "log minus local mean": LogMinusMean,
    "stem, fixed probes": lambda: light.InvariantStem(learnable=False),
    "stem, learned probes": light.InvariantStem,
}


def train(name: str, seed: int, arguments: Any) -> vessels.NetSegmenter:
    lightning.seed_everything(seed, verbose=False)
    stem = STEMS[name]()
    net = torch.nn.Sequential(stem, models.UNet(stem.out_channels, widths=(16, 32, 48)))
    task = training.SegmentationTask(net, probe_learning_rate=5e-4)
    patches = training.SegmentationData(
        str(arguments.root),
        patch_size=64,
        batches_per_epoch=arguments.steps,
        camera=0,
        lighting=0.4 if name == AUGMENTED else 0,
        seed=seed,
    )
    fit(task, patches, arguments.precision)
    # A threshold tuned on dim images would hide the very failure that is being measured.
    return vessels.NetSegmenter(models.Trained(net, 0.45, framing=patches.framing), flips=False)


def score(segmenter: torch.nn.Module, test_set: list[Any]) -> list[list[float]]:
    """Whole-image AUC and F1 at each strength."""
    curve = []
    for strength in STRENGTHS:
        darken = partial(vessels.darken, strength=strength)
        means = segmentation.evaluate(segmenter, test_set, change=darken)["whole_image"]
        curve.append([means["auc"], means["f1"]])
    return curve


def report(curves: dict[str, Any], out: Path) -> None:
    dark = STRENGTHS.index(PAPER_STRENGTH)
    rows = []
    figure, axes = grid(1, 2, 5.2, 4)
    for name, runs in curves.items():
        mean = runs.mean(0)
        spread = np.ptp(runs, 0) / 2
        cells = [(0, 0), (dark, 0), (-1, 0), (0, 1), (dark, 1)]
        rows.append([name, *(f"{mean[at]:.4f} ± {spread[at]:.4f}" for at in cells)])
        for ax in axes[0]:
            ax.errorbar(STRENGTHS, mean[:, 0], spread[:, 0], marker=".", label=name)
    print("Whole-image means on the test images, ± half the range over seeds.")
    print_table(["input", "AUC", "AUC dark", "AUC at 250", "F1", "F1 dark"], rows)
    best = max(runs[:, 0, 0].max() for runs in curves.values())
    for ax, title in zip(axes[0], ("all methods", "the top, enlarged"), strict=True):
        ax.set(xlabel="darkening strength (the paper's is 230)", ylabel="AUC", title=title)
    axes[0, 1].set_ylim(best - 0.02, best + 0.001)
    axes[0, 0].legend()
    save(figure, out / "ablation.png")


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="DRIVE_ROOT")
    parser.add_argument("--steps", type=int, default=2000, help="of eight 64x64 patches")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--precision", default="bf16-mixed", help="32-true on older CPUs")
    arguments = parser.parse_args(argv)
    test_set = list(data.open_dataset(arguments.root))
    record = arguments.out / f"ablation_{arguments.root.resolve().name}_{arguments.steps}.json"

    setting = f"{fingerprint(arguments.root)}/{arguments.precision}"

    def run(name: str, seed: int) -> Any:
        return remembered(
            record,
            f"{setting}/{name}/{seed}",
            lambda: score(train(name, seed, arguments), test_set),
        )

    curves = {name: np.array([run(name, n) for n in range(arguments.seeds)]) for name in STEMS}
    curves["fixed probe, no net"] = np.array([score(vessels.ProbeSegmenter(), test_set)])
    report(curves, arguments.out)
    return curves


if __name__ == "__main__":
    launch(main)
