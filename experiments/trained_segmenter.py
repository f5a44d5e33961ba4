"""The paper's vessel segmenter as a model of layers, trained on from its published values.

It learns on DRIVE's training images. The mask is always the paper's 12% of the field of view.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from _common import launch, make_parser, print_table, save, with_spread
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter
from torch.nn.functional import binary_cross_entropy_with_logits

from lmm_torch import data, lip, models, nn, plot, probes, segmentation, training, vessels

ORIENTATIONS = 18
FRAMING = vessels.FundusFraming(area=0.12)


def detector(width: int) -> nn.BumpDetector:
    parts = [part.expand(ORIENTATIONS, 1, -1, -1) for part in probes.vessel(width)]
    k = round(0.2 * int(parts[0][0].isfinite().sum())) + 1
    layer = nn.BumpDetector.from_probe(*parts, k=k, groups=1, M=256, padding_mode="replicate")
    return nn.parametrizations.turned(layer, ORIENTATIONS)


class PapersSegmenter(Module):
    def __init__(self) -> None:
        super().__init__()
        self.detectors = ModuleList(map(detector, (11, 8, 6)))
        # From the vesselness to a logit. These two change no pixel's rank.
        self.level = Parameter(torch.tensor(4.0))
        self.log_gain = Parameter(torch.tensor(math.log(40.0)))

    def forward(self, image: Tensor) -> Tensor:
        f = lip.luminance(lip.from_image(image), keepdim=True)
        responses = torch.cat([each(f) for each in self.detectors], 1)
        vesselness = responses.min(1, keepdim=True).values
        return self.level - self.log_gain.exp() * vesselness / 256


def train(net: PapersSegmenter, root: Path, steps: int, seed: int) -> None:
    patches = training.SegmentationData(
        str(root),
        framing=FRAMING,
        sampler=training.PatchSampler(warp=0),
        transform=[],
        validation_images=0,
        patch_size=64,
        batch_size=4,
        batches_per_epoch=steps,
        seed=seed,
    )
    patches.setup("fit")
    scale = {"params": [net.level, net.log_gain], "lr": 0.03}
    optimizer = torch.optim.Adam([{"params": net.detectors.parameters()}, scale], 0.002)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for images, targets in patches.train_dataloader():
        logits = net(images)
        label, weight = targets.split(1, 1)
        found = logits.sigmoid() * weight
        dice = 2 * (found * label).sum() / ((found + label * weight).sum() + 1)
        loss = binary_cross_entropy_with_logits(logits, label, weight) + 1 - dice
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def scores_of(net: Module, dataset: Sequence[object]) -> list[float]:
    segmenter = vessels.NetSegmenter(models.Trained(net, framing=FRAMING), flips=False)
    lit = [segmentation.evaluate(segmenter, dataset, change=c) for c in (None, vessels.darken)]
    return [scores["whole_image"][name] for scores in lit for name in ("auc", "f1")]


def main(argv: Sequence[str] | None = None) -> list[list[float]]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="DRIVE_ROOT")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--split", default="test", help="train, to choose settings")
    arguments = parser.parse_args(argv)
    dataset = list(data.open_dataset(arguments.root, arguments.split))
    published = scores_of(PapersSegmenter(), dataset)
    runs = []
    for seed in arguments.seeds:
        net = PapersSegmenter()
        train(net, arguments.root, arguments.steps, seed)
        runs.append(scores_of(net, dataset))
    rows = [["published", *published], ["trained on", *with_spread(runs)]]
    print_table(["probes", "AUC", "F1", "AUC, darkened", "F1, darkened"], rows, 3)
    save(plot.net(net), arguments.out / "trained_segmenter.png")
    return [published, *runs]


if __name__ == "__main__":
    launch(main)
