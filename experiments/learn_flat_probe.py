"""Hide a flat 7x7 probe, and let a default layer learn it from pairs of Fashion-MNIST pictures.

Training is Adam at one rate, with anneal_temperature and, halfway, shift_probes. The error is the
RMSE on other pictures, in percent of their range, which is 0 to 255 at M=256, and 0 to 1 at M=inf.
"""

import gzip
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from _common import launch, make_parser, print_table
from torch import Tensor

from lmm_torch import data, nn, probes
from lmm_torch import functional as F

OPERATORS = {F.dilation: nn.Dilation, F.opening: nn.Opening, F.closing: nn.Closing}
OFFSETS = torch.arange(-3, 4).abs()


def drawn(*rows: str) -> Tensor:
    return torch.tensor([[point == "#" for point in row] for row in rows])


SHAPES = {
    "disc": probes.disc(3),
    "X": OFFSETS[:, None] == OFFSETS,
    "cross": OFFSETS[:, None] * OFFSETS == 0,
    "diamond": OFFSETS[:, None] + OFFSETS <= 2,
    # These have no centre of symmetry, and the last two miss their origin.
    "triangle": torch.ones(7, 7, dtype=torch.bool).tril(),
    "T": drawn("#######", *["...#..."] * 6),
    "hook": drawn(*["...#..."] * 4, "#..#...", "#..#...", ".##...."),
    "L": drawn(".......", *[".#....."] * 4, ".#####.", "......."),
    "C": drawn("..###..", ".#...#.", "#......", "#......", "#......", ".#...#.", "..###.."),
}
BATCH = 4
HELD_OUT = 200


def read_split(root: Path, split: str) -> tuple[Tensor, Tensor]:
    """torchvision's reader takes unzipped files only, and the set ships zipped."""

    def read(name: str, header: int) -> Tensor:
        path = next(root.rglob(f"{split}-{name}-ubyte*"), None)
        if path is None:
            raise data.FileError(root, f"no {split}-{name}-ubyte file of Fashion-MNIST here")
        raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        return torch.tensor(np.frombuffer(raw, np.uint8, offset=header))

    return read("images-idx3", 16).view(-1, 1, 28, 28), read("labels-idx1", 8).long()


def squared_error(found: Tensor, target: Tensor) -> Tensor:
    """At the border, a probe that misses its origin may leave no point, and so no finite result."""
    return (found - target)[target.abs() < 256].square().mean()


def learn(layer: nn.Morphology, inputs: Tensor, targets: Tensor, steps: int, rate: float) -> float:
    optimizer = torch.optim.Adam(layer.parameters(), rate)
    some = slice(HELD_OUT, 2 * HELD_OUT)
    for step in range(steps):
        nn.anneal_temperature(layer, step / steps)
        chosen = torch.randint(HELD_OUT, len(inputs), (BATCH,))
        loss = squared_error(layer(inputs[chosen]), targets[chosen])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step == steps // 2:
            nn.shift_probes(layer, lambda: squared_error(layer(inputs[some]), targets[some]))
    with torch.no_grad():
        error = squared_error(layer(inputs[:HELD_OUT]), targets[:HELD_OUT])
    return 100 * (error.sqrt() / inputs.max()).item()


def main(argv: Sequence[str] | None = None) -> list[float]:
    parser = make_parser(__doc__)
    parser.add_argument("root", type=Path, metavar="FASHION_MNIST_ROOT")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--rate", type=float, default=0.03)
    parser.add_argument("--shapes", nargs="+", default=list(SHAPES), choices=SHAPES)
    parser.add_argument("--learn-support", action="store_true", help="also count wrong points")
    arguments = parser.parse_args(argv)
    pictures = read_split(arguments.root, "t10k")[0].float()
    errors = []
    rows = []
    for (operator, kind), M in itertools.product(OPERATORS.items(), (256, math.inf)):
        inputs = pictures if M == 256 else pictures / 255
        rows.append([kind.__name__, M])
        for name in arguments.shapes:
            torch.manual_seed(0)
            layer = kind(1, 1, 7, M=M, learn_support=arguments.learn_support)
            targets = operator(inputs, SHAPES[name], M=M)
            errors.append(learn(layer, inputs, targets, arguments.steps, arguments.rate))
            cell = f"{errors[-1]:.2f}"
            if arguments.learn_support:
                cell += f", {int((layer.probe[0, 0].isfinite() != SHAPES[name]).sum())} wrong"
            rows[-1].append(cell)
    print_table(["layer", "M", *arguments.shapes], rows, 0)
    print(f"{sum(error <= 0.5 for error in errors)} of {len(errors)} are within 0.5%.")
    return errors


if __name__ == "__main__":
    launch(main)
