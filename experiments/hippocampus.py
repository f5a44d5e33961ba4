"""What does each loss gain over Dice and cross-entropy, in a MONAI loop on MRI volumes?

For each seed one net is trained with Dice and cross-entropy. Copies of it then go on for half as
many steps, each with one more loss. No weight was tuned. Each finished run is kept.
"""

import copy
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import monai
import numpy as np
import torch
from _common import launch, make_parser, print_table, with_spread
from _nets import fingerprint, remembered
from monai import transforms as T

from lmm_torch import labels, metrics, nn

KEYS = ("image", "label")
LOSSES: dict[str, tuple[float, Any]] = {
    "Dice and cross-entropy": (0, None),
    "with BoundaryLoss": (1, nn.BoundaryLoss(from_logits=True)),
    "with HausdorffLoss": (0.1, nn.HausdorffLoss(from_logits=True)),
    "with CLDiceLoss": (0.3, nn.CLDiceLoss(6, from_logits=True)),
    "with SkeletonRecallLoss": (0.3, nn.SkeletonRecallLoss(from_logits=True)),
}


def volumes(folder: Path) -> Any:
    names = sorted(path.name for path in (folder / "labels").iterdir())
    files = [{key: folder / f"{key}s" / name for key in KEYS} for name in names]
    steps = [
        T.LoadImaged(KEYS, ensure_channel_first=True),
        T.NormalizeIntensityd("image"),
        T.ResizeWithPadOrCropd(KEYS, (40, 56, 40)),
    ]
    return monai.data.CacheDataset(files, T.Compose(steps), progress=False)


def train(net: Any, dataset: Any, steps: int, rate: float, weight: float, further: Any) -> None:
    loader = monai.data.DataLoader(dataset, batch_size=2, shuffle=True)
    batches = itertools.chain.from_iterable(itertools.repeat(loader))
    usual = monai.losses.DiceCELoss(to_onehot_y=True, softmax=True)
    optimizer = torch.optim.AdamW(net.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in itertools.islice(batches, steps):
        logits = net(batch["image"])
        loss = usual(logits, batch["label"])
        if further is not None:
            loss = loss + weight * further(logits, batch["label"])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def scores(net: Any, dataset: Any) -> list[float]:
    """Dice, HD95 and surface Dice; then the Hausdorff distance before and after cleaning."""
    target = torch.cat([item["label"] for item in dataset]).long()
    prediction = torch.cat([net(item["image"][None]).argmax(1) for item in dataset])
    cleaned = labels.keep_largest(prediction, dims=3)
    found = [
        monai.metrics.compute_dice(prediction[:, None], target[:, None], num_classes=3),
        metrics.hausdorff_distance(prediction, target, 3, 95, dims=3),
        metrics.surface_dice(prediction, target, 3, 1, dims=3),
        metrics.hausdorff_distance(prediction, target, 3, dims=3),
        metrics.hausdorff_distance(cleaned, target, 3, dims=3),
    ]
    return [float(score[:, 1:].nanmean()) for score in found]


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="HIPPOCAMPUS_ROOT")
    parser.add_argument("--steps", type=int, default=500, help="of two volumes")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args(argv)
    learnt, test = (volumes(arguments.root / split) for split in ("train", "test"))

    @functools.cache
    def start(seed: int) -> Any:
        torch.manual_seed(seed)
        net = monai.networks.nets.UNet(3, 1, 3, (16, 32, 64), (2, 2))
        train(net, learnt, arguments.steps, 0.01, 0, None)
        return net

    def one_run(name: str, seed: int) -> list[float]:
        net = copy.deepcopy(start(seed))
        torch.manual_seed(seed)
        train(net, learnt, arguments.steps // 2, 0.003, *LOSSES[name])
        return scores(net, test)

    record = arguments.out / "hippocampus.json"
    setting = f"{fingerprint(arguments.root)}/{arguments.steps}"
    runs: dict[str, list[Any]] = {name: [] for name in LOSSES}
    for seed, name in itertools.product(range(arguments.seeds), LOSSES):
        run = functools.partial(one_run, name, seed)
        runs[name].append(remembered(record, f"{setting}/{name}/{seed}", run))
    columns = ["loss", "Dice", "HD95", "surface Dice", "Hausdorff", "after keep_largest"]
    print_table(columns, [[name, *with_spread(found)] for name, found in runs.items()])
    return {name: np.mean(found, 0) for name, found in runs.items()}


if __name__ == "__main__":
    launch(main)
