"""Put a morphological layer in place of a small U-Net's pool, upsampling or depthwise convolution.

Each net trains on LCSD's cracks by day, for the same time of one core, and is scored by day and in
real darkness. All see the luma's details over their mean contrast, so none knows the exposure.
"""

import itertools
import math
import random
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import _peer
import lightning
import numpy as np
import torch
from _common import add_training_flags, launch, make_parser, print_table, with_spread
from _nets import fingerprint, remembered
from scipy import ndimage
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Module, ModuleList, ReLU, Sequential
from torch.nn.functional import binary_cross_entropy_with_logits

from lmm_torch import data, light, models, nn, segmentation

WIDTHS = (12, 24, 32, 48)
PATCH = 96
BATCH = 6
RATE = 0.01


class Parts(NamedTuple):
    """Each builds a layer from its number of channels."""

    pool: Callable[[int], Module] = lambda n: torch.nn.MaxPool2d(2)
    enlarge: Callable[[int], Module] = lambda n: torch.nn.Upsample(scale_factor=2, mode="bilinear")
    depthwise: Callable[[int], Module] = lambda n: Conv2d(n, n, 3, padding=1, groups=n, bias=False)


NETS = {
    "the usual layers": Parts(),
    "pool: Dilation": Parts(pool=lambda n: nn.Dilation(n, n, 2, 2, 0, groups=n, M=math.inf)),
    "upsampling: DilationTranspose": Parts(
        enlarge=lambda n: nn.DilationTranspose(n, n, 2, 2, groups=n, M=math.inf)
    ),
    "depthwise: Dilation": Parts(depthwise=lambda n: nn.Dilation(n, n, 3, groups=n, M=math.inf)),
    "depthwise: SMorph": Parts(depthwise=lambda n: nn.SMorph(n, n, 3, groups=n, M=math.inf)),
}


def block(parts: Parts, inputs: int, outputs: int) -> Module:
    mix = Conv2d(inputs, outputs, 1, bias=False)
    return Sequential(parts.depthwise(inputs), mix, BatchNorm2d(outputs), ReLU())


class SmallUNet(Module):
    def __init__(self, parts: Parts) -> None:
        super().__init__()
        steps = list(itertools.pairwise(WIDTHS))
        self.entry = Sequential(Conv2d(1, WIDTHS[0], 4, 2, 1), BatchNorm2d(WIDTHS[0]), ReLU())
        self.downs = ModuleList(
            Sequential(parts.pool(fine), block(parts, fine, coarse)) for fine, coarse in steps
        )
        self.ups = ModuleList(
            Sequential(block(parts, coarse, fine), parts.enlarge(fine)) for fine, coarse in steps
        )
        self.head = Sequential(block(parts, WIDTHS[0], WIDTHS[0]), Conv2d(WIDTHS[0], 1, 1))

    def forward(self, details: Tensor) -> Tensor:
        skips = [self.entry(details.contiguous(memory_format=torch.channels_last))]
        for down in self.downs:
            skips.append(down(skips[-1]))
        x = skips.pop()
        for up in reversed(self.ups):
            x = up(x) + skips.pop()
        return torch.nn.functional.interpolate(self.head(x), scale_factor=2, mode="bilinear")


def details_in(folder: Path) -> list[tuple[Tensor, Tensor]]:
    """They are squeezed into ``[0, 1]``, as the scorer takes pictures."""
    pairs = []
    for image, target in data.open_dataset(folder):
        density = light.to_density(image.data).mean(0, keepdim=True)
        details = density - torch.from_numpy(ndimage.gaussian_filter(density, (0, 16, 16)))
        pairs.append(((details / details.std() / 2).sigmoid(), target["label"].data))
    return pairs


def patch_of(image: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """Half of the patches lie around a crack."""
    centre = [random.randrange(length) for length in label.shape]
    if random.random() < 0.5 and label.any():
        centre = random.choice(label.nonzero()).tolist()
    top, left = (
        min(max(at - PATCH // 2, 0), length - PATCH)
        for at, length in zip(centre, label.shape, strict=True)
    )
    box = (..., slice(top, top + PATCH), slice(left, left + PATCH))
    turns = random.randrange(4)
    return image[box].rot90(turns, (-2, -1)), label[None][box].float().rot90(turns, (-2, -1))


def train(net: Module, pairs: list[tuple[Tensor, Tensor]], seconds: float) -> int:
    """It returns the number of steps. The clock starts once the first has loaded the kernels."""
    optimizer = torch.optim.Adam(net.parameters(), fused=True)
    steps = 0
    done = 0.0
    while done < 1:
        optimizer.param_groups[0]["lr"] = RATE * _peer.one_cycle(done)
        batch = [patch_of(*random.choice(pairs)) for _ in range(BATCH)]
        images, labels = torch.utils.data.default_collate(batch)
        logits = net(images)
        overlap = (logits.sigmoid() * labels).sum() / (logits.sigmoid().sum() + labels.sum() + 1)
        optimizer.zero_grad()
        (binary_cross_entropy_with_logits(logits, labels) - overlap).backward()
        optimizer.step()
        if not steps:
            start = time.process_time()
        steps += 1
        done = (time.process_time() - start) / seconds
    return steps


def one_run(parts: Parts, sets: dict[str, Any], seed: int, seconds: float) -> list[float]:
    lightning.seed_everything(seed, verbose=False)
    pairs = random.sample(sets["train"], len(sets["train"]))
    held = math.ceil(len(pairs) / 10)
    net = SmallUNet(parts).to(memory_format=torch.channels_last)
    steps = train(net, pairs[held:], seconds)
    trained = models.Trained(net, _peer.best_threshold(net, pairs[:held]))
    segmenter = segmentation.Segmenter(trained, flips=False)
    return [*(segmentation.evaluate(segmenter, sets[s])["f1"][1] for s in ("day", "dark")), steps]


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="LCSD_ROOT", help="holds train, day and dark")
    add_training_flags(parser)
    parser.set_defaults(seconds=20)
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    sets = {split: details_in(arguments.root / split) for split in ("train", "day", "dark")}
    key = f"{fingerprint(arguments.root)} {arguments.seconds:g}"
    results = {}
    rows = []
    for number, (name, parts) in enumerate(NETS.items()):
        runs = []
        for seed in arguments.seeds:
            record = arguments.out / "layer_swaps" / f"{number}_{seed}.json"
            runs.append(
                remembered(record, key, partial(one_run, parts, sets, seed, arguments.seconds))
            )
        results[name] = np.mean(runs, 0)
        rows.append([name, *with_spread(runs)[:2], round(results[name][2])])
    print_table(["pooled F1", "day", "dark", "steps"], rows)
    return results


if __name__ == "__main__":
    launch(main)
