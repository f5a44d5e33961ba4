"""Find a broad spiral, and not two thin curves, under a lighting drift.

"Dark over bright" compares the response to the spiral in the two halves of the scene: 1 is ideal.
"Curves over spiral" is the response to the thin curves: 0 is ideal. For your own picture, a drift
is added, and the change that it makes to each result is printed.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from _common import grey_levels, grid, launch, make_parser, print_table, save, show
from _scenes import drift, spiral
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import lip, probes


def detect(f: Tensor, radius: float) -> dict[str, Tensor]:
    disc = probes.disc(radius)
    ring = probes.ring(radius - 1, radius)
    # The bump is a little narrower than the spiral, and much wider than the curves.
    b = probes.gaussian_with_ring(radius / 4.5, radius - 1, radius, amplitude=90)
    return {
        "top-hat": F.top_hat(f, disc, M=math.inf),
        "LIP top-hat": F.top_hat(f, disc),
        "difference of openings": F.opening_difference(f, b, ring, M=math.inf),
        "LIP difference of openings": F.opening_difference(f, b, ring),
    }


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    parser = make_parser(__doc__)
    parser.add_argument("image", nargs="?", type=Path)
    parser.add_argument("--size", type=int, default=420, help="the picture's longest side")
    parser.add_argument("--radius", type=float, help="of the probes; default: size / 17")
    arguments = parser.parse_args(argv)
    radius = arguments.radius or arguments.size / 17
    if arguments.image:
        original = grey_levels(arguments.image, arguments.size)
        f = lip.add(original, drift(len(original)))
        found = detect(f, radius)
        steady = detect(original, radius)
        header = ["relative change under the drift"]
        results = {
            name: [((found[name] - x).norm() / x.norm()).item()] for name, x in steady.items()
        }
    else:
        f, broad, thin = spiral(arguments.size)
        found = detect(f, radius)
        header = ["dark over bright", "curves over spiral"]
        dark = torch.arange(len(f))[:, None] > len(f) // 2
        results = {
            name: [
                (x[broad & dark].mean() / x[broad & ~dark].mean()).item(),
                (x[thin].mean() / x[broad].mean()).item(),
            ]
            for name, x in found.items()
        }
    print_table(["operator", *header], [[name, *numbers] for name, numbers in results.items()], 2)
    figure, axes = grid(1, 5, 2.6, 2.9)
    show(axes[0, 0], f, "scene with a drift")
    for ax, (name, x) in zip(axes[0, 1:], found.items(), strict=True):
        show(ax, x, name, top=x.quantile(0.998).item())
    save(figure, arguments.out / "spiral.png")
    return results


if __name__ == "__main__":
    launch(main)
