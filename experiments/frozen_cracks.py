"""Light modules before a frozen U-Net that finds cracks: in real darkness, and under hard shadows.

The net is the peer's, trained in good light with colour jitter. With LCSD, the day's frames are
also darkened in two synthetic ways, to see which ranks the remedies as the real dark frames do.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import _peer
import numpy as np
import torch
from _common import add_training_flags, launch, make_parser, print_table, with_spread
from _controls import LinearDeshadow, simple_corrections
from _nets import remembered
from scipy.stats import spearmanr
from torch import Tensor
from torch.nn import Module, Sequential

from lmm_torch import data, light, segmentation
from lmm_torch.data import transforms

Pairs = list[tuple[Tensor, Tensor]]


def pairs_in(folder: Path) -> Pairs:
    return [(image.data, target["label"].data) for image, target in data.open_dataset(folder)]


def in_darkness(root: Path, well_lit: list[Tensor]) -> tuple[dict[str, Module], dict[str, Pairs]]:
    relight = light.Relight.calibrate(well_lit)
    ours = {"Relight": relight, "Denoise, Relight": Sequential(light.Denoise(), relight)}
    sets = {name: pairs_in(root / name) for name in ("day", "dark")}
    torch.manual_seed(0)
    for change in (transforms.LowLight((4, 19)), transforms.Exposure((218, 248), rounding=True)):
        sets[type(change).__name__] = [(change(image), label) for image, label in sets["day"][::2]]
    return ours, sets


def in_shadows(root: Path, well_lit: list[Tensor]) -> tuple[dict[str, Module], dict[str, Pairs]]:
    """Every other crop served to choose Deshadow's settings, and is left out."""
    ours = {
        "Relight, local": light.Relight.calibrate(well_lit, local=True),
        "Deshadow, linear": LinearDeshadow(16),
        "Deshadow": light.Deshadow(),
    }
    return ours, {name: pairs_in(root / name)[1::2] for name in ("even", "shadow")}


def one_seed(
    root: Path, seed: int, corrections: dict[str, Module], sets: dict[str, Pairs], arguments: Any
) -> dict[str, list[float]]:
    trained = _peer.trained(root / "train", {}, seed, arguments)
    segmenter = segmentation.Segmenter(trained, flips=False)
    scores = {}
    for name, correct in corrections.items():
        model = Sequential(correct, segmenter)
        scores[name] = [segmentation.evaluate(model, pairs)["f1"][1] for pairs in sets.values()]
    return scores


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = make_parser(__doc__)
    parser.add_argument("--lcsd", type=Path, metavar="ROOT", help="holds train, day and dark")
    parser.add_argument("--shadows", type=Path, metavar="ROOT", help="holds train, even and shadow")
    add_training_flags(parser)
    arguments = parser.parse_args(argv)
    if not arguments.lcsd and not arguments.shadows:
        raise ValueError("give --lcsd or --shadows")
    torch.set_num_threads(1)
    results = {}
    for key, prepare in (("lcsd", in_darkness), ("shadows", in_shadows)):
        root = getattr(arguments, key)
        if root is None:
            continue
        well_lit = [image for image, _ in pairs_in(root / "train")]
        ours, sets = prepare(root, well_lit)
        corrections = simple_corrections(well_lit) | ours
        seeds = []
        for seed in arguments.seeds:
            record = arguments.out / "frozen_cracks" / f"{key}_{seed}.json"
            run = partial(one_seed, root, seed, corrections, sets, arguments)
            seeds.append(remembered(record, f"{root} {arguments.seconds}", run))
        runs = {name: [scores[name] for scores in seeds] for name in corrections}
        print_table(["pooled F1 behind", *sets], [[n, *with_spread(runs[n])] for n in runs])
        results[key] = {name: np.mean(runs[name], 0) for name in runs}
        columns = dict(zip(sets, np.transpose(list(results[key].values())), strict=True))
        for synthetic in list(columns)[2:]:
            agreement = spearmanr(columns["dark"], columns[synthetic]).statistic
            print(f"Rank correlation of {synthetic} with the real dark frames: {agreement:.2f}")
    return results


if __name__ == "__main__":
    launch(main)
