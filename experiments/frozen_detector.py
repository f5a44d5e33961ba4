"""Relight before a public model that never saw our data: DETR, on MFNet's streets at night.

Nothing is trained or tuned. DETR gives boxes, so each connected component of a label becomes its
box too. The score is the mean IoU of cars, people and bikes, over the pixels of those boxes.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import launch, make_parser, print_table
from _controls import simple_corrections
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
    """The gains and the gamma are each picture's own, and bring its mean to that of the day."""
    level = torch.stack([image.float().mean() / 255 for image in well_lit]).mean()
    relight = light.Relight.calibrate(well_lit)
    return {
        **simple_corrections(well_lit),
        "gamma": lambda image: image ** (level.log() / image.mean().log()),
        "Denoise": light.Denoise(),
        "Relight": relight,
        "Denoise, Relight": torch.nn.Sequential(light.Denoise(), relight),
    }


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="MFNET_ROOT", help="holds train and the splits")
    parser.add_argument("--every", type=int, default=1, help="2 scores every other frame")
    parser.add_argument("--splits", nargs="+", default=["day", "night", "night2"])
    arguments = parser.parse_args(argv)

    def frames_of(split: str) -> list[tuple[Tensor, Tensor]]:
        dataset = data.open_dataset(arguments.root / split, classes=4)
        return [(image.data, boxed(target["label"].data)) for image, target in dataset]

    detr = DetrForObjectDetection.from_pretrained("facebook/detr-resnet-50").eval()
    sets = [frames_of(split)[:: arguments.every] for split in arguments.splits]
    results = {}
    for name, correct in corrections([image for image, _ in frames_of("train")]).items():
        results[name] = []
        for frames in sets:
            report = segmentation.evaluate(lambda x, f=correct: detect(detr, f(x)), frames)
            results[name].append(float(np.nanmean(report["iou"][1:])))
    rows = [[name, *row] for name, row in results.items()]
    print_table(["DETR behind", *arguments.splits], rows, 3)
    return results


if __name__ == "__main__":
    launch(main)
