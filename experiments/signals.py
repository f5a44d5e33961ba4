"""The paper's 1-D experiments, classical beside logarithmic.

Each prints how far an operator strays from what it should keep, in grey levels.
"""

from collections.abc import Sequence
from pathlib import Path

import torch
from _common import BOUNDS, grey_levels, grid, launch, make_parser, print_table, save
from _scenes import bump
from matplotlib.axes import Axes
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import lip, probes

DARKER = 150.0
TOLERANCE = 0.85


def built_in_signal() -> Tensor:
    """Two bumps that differ only by exposure, with a step between them."""
    light = DARKER * torch.sigmoid((torch.arange(800.0) - 400) / 6)
    return lip.add(30 + 75 * (bump(800, 170, 15) + bump(800, 630, 15)), light)


def draw(ax: Axes, title: str, curves: dict[str, Tensor]) -> None:
    for label, curve in curves.items():
        ax.plot(curve, label=label, linewidth=1, color="0.5" if label == "f" else None)
    ax.set_title(title, fontsize=10)
    ax.legend(fontsize=7, loc="upper left")


def basic(ax: Axes, f: Tensor, M: float) -> float:
    """How far a dilation passes black."""
    b = probes.hemisphere(34, 70, dims=1)
    names = ("dilation", "erosion", "opening", "closing")
    results = {name: getattr(F, name)(f, b, M=M) for name in names}
    draw(ax, "basic operators", {"f": f, **results})
    ax.axhline(256, color="k", linestyle=":")
    return (results["dilation"].max() - 256).clamp(min=0).item()


def bounds(ax: Axes, f: Tensor, M: float) -> float:
    """How much the Asplund map moves when the signal is darkened."""
    b = probes.hemisphere(34, dims=1)
    upper = F.upper_bound_map(f, b, M=M)
    lower = F.lower_bound_map(f, b, M=M)
    distance = F.asplund_distance(f, b, M=M)
    draw(ax, "bound maps", {"f": f, "upper": upper, "lower": lower, "Asplund map": distance})
    return (F.asplund_distance(lip.add(f, DARKER), b, M=M) - distance).abs().max().item()


def noise(ax: Axes, f: Tensor, M: float) -> float:
    """The mean effect of sparse noise on the tolerant map, over its effect on the strict one."""
    random = torch.Generator().manual_seed(0)
    b = probes.hemisphere(34, dims=1)
    spikes = (
        20 * torch.randn(len(f), generator=random) * (torch.rand(len(f), generator=random) < 0.08)
    )
    noisy = (f + spikes).clamp(0, 255)
    curves = {}
    effects = []
    for tolerance in (1.0, TOLERANCE):
        curves[f"noisy, tolerance {tolerance}"] = found = F.asplund_distance(
            noisy, b, tolerance, M=M
        )
        effects.append((found - F.asplund_distance(f, b, tolerance, M=M)).abs().mean())
    draw(
        ax, "Asplund map with noise", {"f": noisy, "clean": F.asplund_distance(f, b, M=M), **curves}
    )
    return (effects[1] / effects[0]).item()


def gradients(ax: Axes, f: Tensor, M: float) -> float:
    """How much the gradient moves when the signal is darkened."""
    flat = probes.box([69])
    b = probes.hemisphere(34, dims=1)
    curves = {
        "flat gradient = flat Asplund map": F.gradient(f, flat, M=M),
        "non-flat gradient": F.gradient(f, b, M=M),
        "non-flat Asplund map": F.asplund_distance(f, b, M=M),
    }
    draw(ax, "gradients and the Asplund map", {"f": f, **curves})
    return (F.gradient(lip.add(f, DARKER), b, M=M) - curves["non-flat gradient"]).abs().max().item()


def bumps(ax: Axes, f: Tensor, M: float) -> float:
    """The difference between the detector's deepest minima in the two halves of the signal."""
    left = torch.full((97,), -torch.inf)
    left[0] = 50
    centre = probes.gaussian(11, 60, 50, dims=1)
    response = F.bump_detector(f, left, centre, left.flip(0), M=M, padding_mode="replicate")
    draw(ax, "bump detector", {"f": f, "detector": response})
    first, second = response.chunk(2)
    return (first.min() - second.min()).abs().item()


EXPERIMENTS = {
    "dilation beyond black": basic,
    "Asplund map, change when darkened": bounds,
    "noise with tolerance over noise without (ratio)": noise,
    "gradient, change when darkened": gradients,
    "bump detector, left minimum against right": bumps,
}


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, float]]:
    parser = make_parser(__doc__)
    parser.add_argument("image", nargs="?", type=Path, help="take a row of it as the signal")
    parser.add_argument("--row", type=int, help="default: the middle one")
    arguments = parser.parse_args(argv)
    f = built_in_signal()
    if arguments.image:
        picture = grey_levels(arguments.image)
        row = len(picture) // 2 if arguments.row is None else arguments.row
        if not 0 <= row < len(picture):
            raise ValueError(f"--row must be 0 to {len(picture) - 1}, got {row}")
        f = picture[row]
    figure, axes = grid(len(EXPERIMENTS), 2, 5.5, 2.3)
    results: dict[str, dict[str, float]] = {}
    for pair, experiment in zip(axes, EXPERIMENTS.values(), strict=True):
        pair[1].sharey(pair[0])
        results[experiment.__name__] = {}
        for ax, (kind, M) in zip(pair, BOUNDS.items(), strict=True):
            results[experiment.__name__][kind] = experiment(ax, f, M)
            ax.set_title(f"{ax.get_title()}, {kind}", fontsize=10)
    rows = [[claim, *r.values()] for claim, r in zip(EXPERIMENTS, results.values(), strict=True)]
    print_table(["measure", *BOUNDS], rows, 2)
    save(figure, arguments.out / "signals.png")
    return results


if __name__ == "__main__":
    launch(main)
