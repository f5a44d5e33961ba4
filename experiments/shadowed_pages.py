"""Deshadow on photographed pages, against the same pages without their shadows.

The score is the PSNR after matching each channel's median, so the overall exposure does not count.
Every other page served to choose Deshadow's settings, and the rest are also scored apart.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import cv2
import numpy as np
import torch
from _common import launch, make_parser, print_table
from _controls import LinearDeshadow, simple_corrections
from torch import Tensor

from lmm_torch import data, light


def opencv_background(image: Tensor) -> Tensor:
    planes = (image[0] * 255).round().byte().numpy()
    box = np.ones((7, 7), np.uint8)
    smooth = [cv2.medianBlur(cv2.dilate(plane, box), 21) for plane in planes]
    return torch.from_numpy(np.stack(smooth))[None] / 255


def opencv_subtracted(image: Tensor) -> Tensor:
    return 1 - (image - opencv_background(image)).abs()


def opencv_divided(image: Tensor) -> Tensor:
    return (image / opencv_background(image).clamp(min=1 / 255)).clamp(max=1)


def matched_psnr(found: Tensor, target: Tensor) -> float:
    ours, theirs = (image.flatten(2).median(2).values[..., None, None] for image in (found, target))
    matched = (found * theirs / ours).clamp(0, 1)
    return -10 * (matched - target).square().mean().log10().item()


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="PAGES_ROOT", help="holds shadow and clean")
    root = parser.parse_args(argv).root
    shadowed, clean = (
        [data.read_image(path) for path in data.list_images(root / name)]
        for name in ("shadow", "clean")
    )
    corrections: dict[str, Callable[[Tensor], Tensor]] = {
        **simple_corrections(shadowed),
        "OpenCV's recipe, subtracting": opencv_subtracted,
        "OpenCV's recipe, dividing": opencv_divided,
        "Relight, local": light.Relight(local=True),
        "Deshadow, linear": LinearDeshadow(32),
        "Deshadow": light.Deshadow(),
    }
    results = {}
    for name, correct in corrections.items():
        pairs = zip(shadowed, clean, strict=True)
        scores = [
            matched_psnr(correct(page[None] / 255), target[None] / 255) for page, target in pairs
        ]
        results[name] = [float(np.mean(scores)), float(np.mean(scores[1::2]))]
    rows = [[name, *row] for name, row in results.items()]
    print_table(["PSNR in dB", "all pages", "those not tuned on"], rows, 1)
    return results


if __name__ == "__main__":
    launch(main)
