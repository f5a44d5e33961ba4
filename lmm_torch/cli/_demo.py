"""``lmm-torch demo``."""

from argparse import Namespace

import skimage.data
import torch
from matplotlib.figure import Figure
from torch import Tensor

from .. import models, vessels
from .._io.figures import encode_figure
from .._io.files import Results, prepare_folder
from .._io.progress import with_progress
from .._io.terminal import say
from ..metrics import Confusion


def _dice(first: Tensor, second: Tensor) -> float:
    pixels = Confusion(2)
    pixels.add(first, second)
    return pixels.f1[1].item()


def run(arguments: Namespace) -> int:
    prepare_folder(arguments.out)
    photograph = torch.from_numpy(skimage.data.retina()).permute(2, 0, 1)
    region = vessels.estimate_fov(photograph)
    images = torch.stack([photograph, vessels.darken(photograph, region)])
    segmenters = {
        "fixed probe": vessels.ProbeSegmenter(),
        "trained net": vessels.NetSegmenter(models.shipped("fundus")),
    }
    masks = {
        name: segmenter(images, region).mask
        for name, segmenter in with_progress(segmenters.items(), "demo")
    }

    figure = Figure(figsize=(10.5, 7.4), layout="constrained")
    grid = figure.subplots(2, 3)
    for row, light in enumerate(("initial", "darkened")):
        axes = grid[row]
        axes[0].imshow(images[row].permute(1, 2, 0))
        axes[0].set_title(f"{light} photograph")
        for ax, (name, pair) in zip(axes[1:], masks.items(), strict=True):
            ax.imshow(pair[row], cmap="binary")
            ax.set_title(f"{name}, Dice {_dice(*pair):.2f} with above" if row else name)
        for ax in axes:
            ax.set_axis_off()
    results = Results(overwrite=arguments.overwrite)
    target = results.write_beside(arguments.out / "demo.png", encode_figure(figure))
    print("Agreement of the masks before and after darkening (Dice; 1 is identical):")
    for name, pair in masks.items():
        print(f"  {name}: {_dice(*pair):.3f}")
    say(f"Figure: {target}", out=True)
    return 0
