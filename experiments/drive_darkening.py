"""The paper's table: vessels of DRIVE's test images, segmented before and after darkening."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import grid, launch, make_parser, print_table, save
from torch import Tensor

from lmm_torch import data, models, segmentation, vessels

LIGHTS = ("initial", "dark")
MEASURES = ("auc", "accuracy", "sensitivity", "specificity", "f1")
# AUC, accuracy, sensitivity and specificity, initial then dark, from arXiv:2309.02007.
QUOTED = {
    "fixed probe": ((0.9434, 0.9625, 0.7370, 0.9844), (0.9197, 0.9547, 0.6664, 0.9826)),
    "FR-UNet": ((0.9889, 0.9705, 0.8356, 0.9837), (0.9051, 0.9405, 0.3683, 0.9954)),
    "SGL": ((0.9882, 0.9704, 0.8376, 0.9834), (0.7120, 0.9218, 0.1269, 0.9982)),
    "RV-GAN": ((0.9864, 0.9650, 0.6373, 0.9967), (0.6751, 0.9124, 0.0000, 1.0000)),
}
FALSE_RATES = np.geomspace(1e-4, 1, 300)
# Indexed by 2 * found + true: white, red for a miss, cyan for a false alarm, and black.
ERROR_COLOURS = torch.tensor(
    [[255, 255, 255], [255, 0, 0], [0, 255, 255], [0, 0, 0]], dtype=torch.uint8
)


def error_map(mask: Tensor, label: Tensor) -> Tensor:
    return ERROR_COLOURS[2 * mask.long() + label.long()].permute(2, 0, 1)


def keep(found: list[Any], _: Any, __: Any, output: Any) -> None:
    found.append((output.score[0], output.mask[0]))


def rows_of(name: str, scores: Sequence[Sequence[float]]) -> list[list[object]]:
    drop = f"{1 - scores[1][0] / scores[0][0]:.2%}"
    initial, dark = ([*row, *[""] * (6 - len(row))] for row in scores)
    return [[name, LIGHTS[0], *initial, ""], ["", LIGHTS[1], *dark, drop]]


def main(argv: Sequence[str] | None = None) -> dict[str, list[list[float]]]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="DRIVE_ROOT")
    parser.add_argument("--probe-only", action="store_true", help="leave out the shipped nets")
    parser.add_argument("--model", type=Path, metavar="FILE", help="a row for a net of your own")
    arguments = parser.parse_args(argv)
    dataset = data.open_dataset(arguments.root)
    items = list(dataset)
    segmenters: dict[str, torch.nn.Module] = {"fixed probe": vessels.ProbeSegmenter()}
    if not arguments.probe_only:
        segmenters["morphological net"] = vessels.NetSegmenter(models.shipped("morphological"))
        segmenters["DRIVE net"] = vessels.NetSegmenter(models.shipped("drive"))
    if arguments.model:
        trained = models.load(arguments.model)
        segmenters[type(trained.net).__name__] = vessels.NetSegmenter(trained)

    results = {}
    figure, axes = grid(1, 1, 6.5, 4.8)
    for number, (name, segmenter) in enumerate(segmenters.items()):
        results[name] = []
        for light in LIGHTS:
            folder = arguments.out / "errors" / name.replace(" ", "_")
            curves = []
            change = vessels.darken if light == "dark" else None
            with segmenter.register_forward_hook(partial(keep, found := [])):
                means = segmentation.evaluate(segmenter, items, change=change, progress=True)
            for path, (_, target), (score, mask) in zip(dataset.images, items, found, strict=True):
                curves.append(np.interp(FALSE_RATES, *vessels.roc_curve(score, target["label"])))
                errors = error_map(mask, target["label"])
                data.write_image(errors, folder / f"{path.stem}_{light}.png")
            results[name].append(
                [*(means["whole_image"][m] for m in MEASURES), means["fov"]["auc"]]
            )
            style = f"C{number}" + ("--" if light == "dark" else "-")
            axes[0, 0].plot(FALSE_RATES, np.mean(curves, 0), style, label=f"{name}, {light}")

    print(f"Per-image means over {len(dataset)} whole images.")
    rows = [row for name, scores in results.items() for row in rows_of(name, scores)]
    rows += [row for name, scores in QUOTED.items() for row in rows_of(f"{name} (quoted)", scores)]
    print_table(
        ["method", "images", "AUC", "Acc", "Se", "Sp", "F1", "AUC in FOV", "AUC drop"], rows
    )
    axes[0, 0].set(xscale="log", xlabel="false positive rate", ylabel="true positive rate")
    axes[0, 0].set_title("Mean ROC curves, whole image")
    axes[0, 0].legend()
    save(figure, arguments.out / "drive_roc.png")
    print(f"Error maps: {arguments.out / 'errors'} (red is missed, cyan is a false alarm)")
    return results


if __name__ == "__main__":
    launch(main)
