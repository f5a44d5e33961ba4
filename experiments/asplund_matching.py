"""Cut a probe from a bright exposure, and find it in darker ones by the Asplund map.

Prints how many pixels the map's minimum lies from where the probe was cut, so the camera should
not have moved; and how far that minimum lies below the map's median, from 0 (it does not
stand out) to 1. By default the probe is cut where the bright picture has the most contrast.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from _common import BOUNDS, grey_levels, grid, launch, make_parser, print_table, save, show
from _scenes import photograph
from matplotlib.patches import Circle
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import probes

TOLERANCE = 0.95


class Match(NamedTuple):
    pixels_off: float
    depth: float


def lowest_point(inner: Tensor, radius: int) -> tuple[int, int]:
    """``(x, y)`` in the whole picture, for a map that lacks a margin of ``radius``."""
    y, x = divmod(int(inner.argmin()), inner.shape[1])
    return x + radius, y + radius


def busiest_point(f: Tensor, radius: int) -> tuple[int, int]:
    # Contrast along both axes makes a corner or a texture; along one, only an edge.
    along = [f.diff(dim=axis, append=f.narrow(axis, -1, 1)).abs().sqrt() for axis in (0, 1)]
    means = torch.nn.functional.avg_pool2d(torch.stack(along), 2 * radius + 1, 1)
    return lowest_point(-means.amin(0), radius)


def main(argv: Sequence[str] | None = None) -> dict[str, list[Match]]:
    parser = make_parser(__doc__)
    parser.add_argument(
        "images", nargs="*", type=Path, metavar="IMAGE", help="the bright one first"
    )
    parser.add_argument("--size", type=int, default=816, help="reduce to this longest side")
    parser.add_argument(
        "--at", type=int, nargs=2, metavar=("X", "Y"), help="in the reduced picture"
    )
    parser.add_argument("--radius", type=int, default=12)
    arguments = parser.parse_args(argv)
    if len(arguments.images) == 1:
        parser.error("give a bright image and at least one darker one, or none")
    names = [path.name for path in arguments.images] or ["full light", "1/3 of it", "1/8 of it"]
    pictures = [grey_levels(path, arguments.size) for path in arguments.images]
    pictures = pictures or [photograph(light, noise=0.5) for light in (1, 1 / 3, 1 / 8)]
    radius = arguments.radius
    height, width = pictures[0].shape
    if not 0 < 2 * radius < min(min(f.shape) for f in pictures):
        raise ValueError("--radius must be positive, and less than half of each picture")
    x, y = arguments.at or busiest_point(pictures[0], radius)
    if not (radius <= x < width - radius and radius <= y < height - radius):
        raise ValueError(f"--at must keep the probe inside the {width}x{height} picture")
    patch = pictures[0][y - radius : y + radius + 1, x - radius : x + radius + 1]
    b = probes.from_image(patch, probes.disc(radius))

    matches: dict[str, list[Match]] = {kind: [] for kind in BOUNDS}
    figure, axes = grid(3, len(pictures))
    for column, (name, f) in enumerate(zip(names, pictures, strict=True)):
        show(axes[0, column], f, name)
        axes[0, column].add_patch(Circle((x, y), radius, fill=False, color="lime"))
        for row, (kind, M) in enumerate(BOUNDS.items(), 1):
            distance = F.asplund_distance(f, b, TOLERANCE, M=M, padding="valid")
            best = lowest_point(distance, radius)
            depth = 1 - distance.min() / distance.median()
            matches[kind].append(Match(math.dist(best, (x, y)), depth.item()))
            show(
                axes[row, column],
                distance,
                f"{kind} map and its minimum",
                top=distance.median().item() * 1.3,
            )
            mark = Circle((best[0] - radius, best[1] - radius), radius, fill=False, color="red")
            axes[row, column].add_patch(mark)
    print(f"The probe was cut at ({x}, {y}).")
    rows = [
        [kind, name, *match]
        for kind in BOUNDS
        for name, match in zip(names, matches[kind], strict=True)
    ]
    print_table(["map", "picture", "pixels off", "depth of the match"], rows, 2)
    save(figure, arguments.out / "asplund_matching.png")
    return matches


if __name__ == "__main__":
    launch(main)
