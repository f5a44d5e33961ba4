"""Hide a probe, and learn it back from pairs of input and output.

The error is then measured on darker and brighter images than training saw, beside a classical layer
and a Conv2d. An opening and an Asplund map fix their probe only up to a LIP constant, which is
taken out before heights are compared.
"""

import math
from collections.abc import Callable, Sequence

import torch
from _common import grid, launch, make_parser, print_table, save
from torch import Tensor
from tqdm import tqdm

from lmm_torch import functional as F
from lmm_torch import lip, nn

OPERATORS = {
    "dilation": (F.dilation, nn.Dilation),
    "erosion": (F.erosion, nn.Erosion),
    "opening": (F.opening, nn.Opening),
    "Asplund map": (F.asplund_distance, nn.AsplundDistance),
}
EXPOSURES = {"same light": 0.0, "darker": 190.0, "brighter": -120.0}


def hidden_probe() -> Tensor:
    """A tilted, off-centre dome on a disc with a bite out of it."""
    y, x = torch.meshgrid(torch.arange(-3.0, 4), torch.arange(-3.0, 4), indexing="ij")
    heights = 40 - 1.5 * (x - 0.7) ** 2 - 0.8 * y**2 + 0.9 * x * y
    return heights.masked_fill((x**2 + y**2 > 10) | ((x > 1) & (y > 0)), -math.inf)


def images(count: int, c: float = 0.0) -> Tensor:
    """Noise of every contrast, so that each point of the probe gets to win."""
    contrast = torch.rand(count, 1, 1, 1) * 110 + 10
    return lip.add(145 + contrast * (torch.rand(count, 1, 24, 24) - 0.5), c)


class Convolution(torch.nn.Conv2d):
    """Works on centred values, as a convolution would in a real net."""

    def forward(self, f: Tensor) -> Tensor:
        return super().forward(f / 128 - 1) * 128 + 128


def train(
    layer: torch.nn.Module, target: Callable[[Tensor], Tensor], steps: int, rate: float
) -> None:
    optimizer = torch.optim.Adam(layer.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        # A soft start gives every tap a gradient. The last three quarters are hard.
        nn.anneal_temperature(layer, 4 * step / steps, start=4.0, end=0.5)
        f = images(4)
        loss = (layer(f) - target(f)).abs().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, float]]:
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    arguments = parser.parse_args(argv)
    torch.manual_seed(0)
    hidden = hidden_probe()
    results = {}
    rows = []
    inside = hidden.isfinite()
    figure, axes = grid(1, 5, 2.5, 2.7)
    scale = {"vmin": hidden[inside].min() - 10, "vmax": hidden.max()}
    axes[0, 0].set_title("hidden")
    figure.colorbar(axes[0, 0].imshow(hidden, **scale), ax=axes, label="grey level", shrink=0.8)

    for ax, (name, (operator, kind)) in zip(axes[0, 1:], tqdm(OPERATORS.items()), strict=True):

        def target(f: Tensor, operator: Callable[..., Tensor] = operator) -> Tensor:
            return operator(f, hidden)

        # A point cannot leave an Asplund probe by sinking, since it would then set the upper bound.
        support = inside if kind is nn.AsplundDistance else None
        learners = {
            "logarithmic": (kind(1, 1, 7, support=support), 0.01),
            "classical": (kind(1, 1, 7, support=support, M=math.inf), 2.0),
            "Conv2d": (Convolution(1, 1, 7, padding=3, padding_mode="replicate"), 0.01),
        }
        results[name] = {}
        for label, (layer, rate) in learners.items():
            train(layer, target, arguments.steps, rate)
            with torch.no_grad():
                tests = [images(64, c) for c in EXPOSURES.values()]
                errors = [(layer(f) - target(f)).abs().mean().item() for f in tests]
            rows.append([name, label, *errors])
            results[name][label] = max(errors)
        learned = learners["logarithmic"][0].probe.detach()[0, 0]
        if kind in (nn.Opening, nn.AsplundDistance):
            learned = lip.add(learned, lip.subtract(hidden, learned)[inside].median())
        results[name]["heights"] = (learned - hidden)[inside].abs().max().item()
        ax.imshow(learned, **scale)
        ax.set_title(f"{name}\nworst height off by {results[name]['heights']:.2f}", fontsize=10)

    print("Mean absolute error of the output, in grey levels:")
    print_table(["operator", "layer", *EXPOSURES], rows, 2)
    print("Largest error of a learned height on the hidden support, in grey levels:")
    print_table(["operator", "error"], [[name, r["heights"]] for name, r in results.items()], 3)
    for ax in axes[0]:
        ax.set_axis_off()
    save(figure, arguments.out / "learn_probe.png")
    return results


if __name__ == "__main__":
    launch(main)
