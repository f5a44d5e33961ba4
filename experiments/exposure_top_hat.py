"""The extended top-hat, by a hemisphere, on two exposures of one scene.

Prints the 99th percentile of the dark result over that of the bright one: 1 is ideal.
"""

from collections.abc import Sequence
from pathlib import Path

from _common import BOUNDS, grey_levels, grid, launch, make_parser, print_table, save, show
from _scenes import photograph

from lmm_torch import functional as F
from lmm_torch import probes


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = make_parser(__doc__)
    parser.add_argument("images", nargs="*", type=Path, metavar="IMAGE", help="bright, then dark")
    parser.add_argument("--size", type=int, default=816, help="reduce to this longest side")
    arguments = parser.parse_args(argv)
    if len(arguments.images) not in (0, 2):
        parser.error("give two images, the bright one first, or none")
    pair = [grey_levels(path, arguments.size) for path in arguments.images]
    pair = pair or [photograph(), photograph(light=0.2)]
    b = probes.hemisphere(16, base=127)
    ratios = {}
    figure, axes = grid(2, 3)
    for ax, f, title in zip(axes[:, 0], pair, ("bright", "dark"), strict=True):
        show(ax, f, title)
    for column, (kind, M) in enumerate(BOUNDS.items(), 1):
        hats = [F.top_hat(f, b, M=M) for f in pair]
        bright, dark = (
            hat.flatten().kthvalue(round(0.99 * hat.numel())).values.item() for hat in hats
        )
        ratios[kind] = dark / bright if bright else float("nan")
        for ax, hat in zip(axes[:, column], hats, strict=True):
            show(ax, hat, f"{kind} top-hat", top=bright)
    print_table(["top-hat", "99th percentile, dark over bright"], list(ratios.items()), 2)
    save(figure, arguments.out / "exposure_top_hat.png")
    return ratios


if __name__ == "__main__":
    launch(main)
