"""What splitting does to the panoptic quality of a trained net's nuclei, and of touching discs.

The labels of nuclei number no objects, so there are two targets. Their connected components take
nuclei that touch for one, and so count a right cut as an error. The other is model-labelled: the
same, cut at every neck by `split(depth=1)`, which favours cutting.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _common import add_training_flags, launch, make_parser, print_table, with_spread
from few_labels import pictures_for, segmenter_of
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import labels, metrics

METHODS = {
    "no splitting": F.label,
    "split": labels.split,
    "depth=1": partial(labels.split, depth=1),
}


def quality(method: Any, masks: list[Tensor], targets: list[Tensor]) -> float:
    pooled = metrics.Mean(metrics.match_objects, select="panoptic_quality")
    for mask, target in zip(masks, targets, strict=True):
        pooled.update(method(mask), target)
    return pooled.compute().item()


def discs(seed: int, side: int = 256) -> Tensor:
    """Of radii 6 to 18 on a third of the picture. Neighbours overlap by up to a quarter."""
    torch.manual_seed(seed)
    drawn = torch.zeros(0, 3)
    while torch.pi * drawn[:, 2].square().sum() < side**2 / 3:
        new = torch.rand(3) * torch.tensor([side, side, 12]) + torch.tensor([0, 0, 6])
        if ((drawn - new)[:, :2].norm(dim=1) > 0.75 * (drawn[:, 2] + new[2])).all():
            drawn = torch.cat([drawn, new[None]])
    places = torch.cartesian_prod(*[torch.arange(float(side))] * 2)
    far, nearest = (torch.cdist(places, drawn[:, :2]) / drawn[:, 2]).min(1)
    return ((nearest + 1) * (far < 1)).view(side, side)


def one_run(seed: int, arguments: Any) -> dict[str, list[float]]:
    learnt, (others,) = pictures_for("nuclei", seed, arguments)
    segmenter = segmenter_of(arguments.recipe, learnt, seed, arguments)
    masks = [segmenter(image).mask for image, _ in others]
    targets = [[METHODS[name](y.bool()) for _, y in others] for name in ("no splitting", "depth=1")]
    sets = [(masks, targets[0]), (masks, targets[1]), ([discs(seed) > 0], [discs(seed)])]
    return {name: [quality(method, *each) for each in sets] for name, method in METHODS.items()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--nuclei", type=Path, metavar="ROOT", required=True)
    parser.add_argument("--recipe", default="foundation")
    add_training_flags(parser)
    parser.set_defaults(seconds=180, steps=-1, tuning=False)
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    runs = [one_run(seed, arguments) for seed in arguments.seeds]
    rows = [[name, *with_spread([run[name] for run in runs])] for name in METHODS]
    print_table(["panoptic quality", "the labels' components", "model-labelled", "discs"], rows)


if __name__ == "__main__":
    launch(main)
