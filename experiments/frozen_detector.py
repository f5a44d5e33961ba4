"""Relight before a public model that never saw our data: DETR, on MFNet's streets at night.

Nothing is trained or tuned. DETR gives boxes, so each connected piece of a label becomes its box
too. The score is the mean IoU of cars, people and bikes, over the pixels of those boxes.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import grid, launch, make_parser, print_table, save
from _peer import NORMALIZE
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.ops import box_convert
from transformers import DetrForObjectDetection

from lmm_torch import data, light, segmentation

# MFNet's classes by their COCO numbers, in the order that they are painted.
CLASSES = {3: 1, 2: 3, 1: 2}
CONFIDENCE = 0.7


def boxed(label: Tensor) -> Tensor:
    boxes = torch.zeros_like(label)
    for number in CLASSES.values():
        for box in ndimage.find_objects(ndimage.label(label == number, np.ones((3, 3)))[0]):
            boxes[box] = number
    return boxes


def detect(detr: Any, image: Tensor) -> Tensor:
    height, width = image.shape[-2:]
    output = detr(NORMALIZE(interpolate(image, scale_factor=2, mode="bilinear")))
    corners = box_convert(output.pred_boxes[0], "cxcywh", "xyxy").clamp(0, 1)
    corners = (corners * torch.tensor([width, height] * 2)).round().long()
    painted = torch.zeros(1, height, width, dtype=torch.int64)
    odds = output.logits[0].softmax(1)
    for coco, number in CLASSES.items():
        for left, top, right, bottom in corners[odds[:, coco] > CONFIDENCE].tolist():
            painted[:, top:bottom, left:right] = number
    return painted


def corrections(well_lit: list[Tensor]) -> dict[str, Callable[[Tensor], Tensor]]:
    """The gain and the gamma are each picture's own, and bring its mean to that of the day."""
    level = torch.stack([image.float().mean() / 255 for image in well_lit]).mean()
    return {
        "no correction": lambda image: image,
        "plain gain": lambda image: (image * level / image.mean()).clamp(max=1),
        "gamma": lambda image: image ** (level.log() / image.mean().log()),
        "Relight": light.Relight.calibrate(well_lit),
    }


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="MFNET_ROOT", help="holds train, day and night")
    parser.add_argument("--frames", type=int, help="of each split (default: all)")
    arguments = parser.parse_args(argv)
    train, day, night = (
        [
            (x.data, boxed(y["label"].data))
            for x, y in data.open_dataset(arguments.root / split, classes=4)
        ]
        for split in ("train", "day", "night")
    )
    detr = DetrForObjectDetection.from_pretrained("facebook/detr-resnet-50").eval()
    results = {}
    figure, axes = grid(1, 4, 3.4, 2.9)
    for ax, (name, correct) in zip(
        axes[0], corrections([x for x, _ in train]).items(), strict=True
    ):
        results[name] = []
        for frames in (day[: arguments.frames], night[: arguments.frames]):
            report = segmentation.evaluate(lambda x, f=correct: detect(detr, f(x)), frames)
            results[name].append(float(np.nanmean(report["iou"][1:])))
        ax.imshow(correct(night[0][0][None] / 255)[0].permute(1, 2, 0))
        ax.set_title(name)
        ax.set_axis_off()
    print_table(["DETR behind", "day", "night"], [[k, *row] for k, row in results.items()], 3)
    save(figure, arguments.out / "frozen_detector.png")
    return results


if __name__ == "__main__":
    launch(main)
