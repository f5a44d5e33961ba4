"""What one view of a picture costs to segment, with each recipe's net as `fit` would set it up."""

import math
import timeit
from collections.abc import Sequence
from functools import partial

import torch
from _common import launch, make_parser, print_table

from lmm_torch import models, segmentation

# The size, the number of logits and the objects' width.
PICTURES = {"a street": ((240, 320), 4, None), "an angiogram": ((512, 512), 1, 7.0)}
NETS = {
    "foundation": partial(models.FoundationNet, pretrained=False),
    "fine": partial(models.FineNet, pretrained=False),
    "pretrained": partial(models.PretrainedNet, pretrained=False, front="auto"),
    "morphological": models.OrientedNet,
}


def seconds_for(recipe: str, size: tuple[int, int], classes: int, width: float | None) -> float:
    net = NETS[recipe](classes=classes)
    net.adapt_to_pictures(math.sqrt(math.prod(size)))
    if width:
        net.adapt_to(width)
    segment = partial(segmentation.Segmenter(net, flips=False), torch.rand(3, *size))
    return min(timeit.repeat(segment, number=1, repeat=3))


def main(argv: Sequence[str] | None = None) -> None:
    make_parser(__doc__).parse_args(argv)
    rows = [[name, *(1e3 * seconds_for(name, *p) for p in PICTURES.values())] for name in NETS]
    print_table(["ms", *PICTURES], rows, 0)


if __name__ == "__main__":
    launch(main)
