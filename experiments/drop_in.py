"""A small torchvision ResNet on Fashion-MNIST, trained in normal light and tested in bad light.

It is compared plain, behind per-image standardisation, and behind a stem of morphological layers.
"""

import gzip
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from _common import grid, launch, make_parser, print_table, save
from torch import Tensor
from torchvision.models.resnet import BasicBlock, ResNet
from tqdm import tqdm

from lmm_torch import data, light
from lmm_torch.data import transforms

LIGHT = (2.0, 1.0, 0.5, 0.25, 0.125, 0.0625)
BATCH = 128
FRONTS: dict[str, Callable[[], torch.nn.Module]] = {
    "plain": torch.nn.Identity,
    "standardised": lambda: torch.nn.InstanceNorm2d(1),
    "stem": lambda: light.InvariantStem(1, 3, radius=4, rates=(1, 3)),
}


def read_split(root: Path, split: str) -> tuple[Tensor, Tensor]:
    """torchvision's reader takes unzipped files only, and the set ships zipped."""

    def read(name: str, header: int) -> Tensor:
        path = next(root.rglob(f"{split}-{name}-ubyte*"), None)
        if path is None:
            raise data.FileError(root, f"no {split}-{name}-ubyte file of Fashion-MNIST here")
        raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        return torch.tensor(np.frombuffer(raw, np.uint8, offset=header))

    return read("images-idx3", 16).view(-1, 1, 28, 28), read("labels-idx1", 8).long()


def small_resnet(channels: int) -> ResNet:
    """The first two stages of a ResNet-10, with an entry that suits small pictures."""
    net = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=10)
    net.conv1 = torch.nn.Conv2d(channels, 64, 3, padding=1, bias=False)
    net.layer3 = torch.nn.Identity()
    net.layer4 = torch.nn.Identity()
    net.fc = torch.nn.Linear(128, 10)
    return net


def train(name: str, images: Tensor, labels: Tensor, steps: int) -> torch.nn.Module:
    torch.manual_seed(0)
    front = FRONTS[name]()
    net = torch.nn.Sequential(front, small_resnet(getattr(front, "out_channels", 1)))
    optimizer = torch.optim.AdamW(net.to(memory_format=torch.channels_last).parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)
    for _ in tqdm(range(steps), desc=name):
        chosen = torch.randint(len(images), (BATCH,))
        loss = torch.nn.functional.cross_entropy(net(images[chosen] / 255), labels[chosen])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return net.eval()


@torch.no_grad()
def accuracy(net: torch.nn.Module, images: Tensor, labels: Tensor) -> float:
    guesses = torch.cat([net(batch / 255).argmax(1) for batch in images.split(BATCH)])
    return (guesses == labels).float().mean().item()


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="FASHION_MNIST_ROOT", help="holds the idx files")
    parser.add_argument("--steps", type=int, default=700, help=f"of {BATCH} images")
    parser.add_argument("--test-images", type=int, default=10_000)
    arguments = parser.parse_args(argv)
    training_set = read_split(arguments.root, "train")
    images, labels = (part[: arguments.test_images] for part in read_split(arguments.root, "t10k"))
    changes = [transforms.Exposure(256 * (1 - light), rounding=True) for light in LIGHT]
    changes.append(transforms.LinearDrift(230, angle=0, rounding=True))

    results = {}
    figure, axes = grid(1, 2, 4.6, 3.6)
    for number, name in enumerate(FRONTS):
        net = train(name, *training_set, arguments.steps)
        results[name] = [accuracy(net, change(images), labels) for change in changes]
        axes[0, 0].semilogx(LIGHT, results[name][:-1], marker="o", base=2, label=name)
        axes[0, 1].bar(name, results[name][-1], color=f"C{number}")
    header = ["input", *(f"light x{light:g}" for light in LIGHT), "ramp"]
    print_table(header, [[name, *scores] for name, scores in results.items()], 3)
    axes[0, 0].set(
        xlabel="light, relative to training", ylabel="accuracy", ylim=(0, 1), title="exposure"
    )
    axes[0, 1].set(ylim=(0, 1), title="ramp from full light to a tenth")
    axes[0, 0].legend()
    save(figure, arguments.out / "drop_in.png")
    return results


if __name__ == "__main__":
    launch(main)
