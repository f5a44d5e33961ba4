"""Draw the manual's pictures of operators and probes."""

from collections.abc import Sequence

import skimage.data
import torch
from _common import BOUNDS, grid, launch, make_parser, save, show
from _scenes import photograph
from matplotlib.figure import Figure
from skimage.filters import threshold_otsu
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import lip, models, plot, probes, segmentation, vessels


def operators(f: Tensor) -> Figure:
    b = probes.hemisphere(3)
    disc = probes.disc(3)
    pictures = {
        "f": f,
        "dilation": F.dilation(f, b),
        "erosion": F.erosion(f, b),
        "opening": F.opening(f, b),
        "closing": F.closing(f, b),
        "rank_min, median": F.rank_min(f, disc, 15),
        "alternating_sequential_filter": F.alternating_sequential_filter(f, [probes.disc(1), disc]),
        "opening_by_reconstruction": F.opening_by_reconstruction(f, probes.disc(6)),
    }
    pair = probes.gaussian_with_ring(1, 6, 7, amplitude=60), probes.ring(6, 7)
    residues = {
        "gradient": F.gradient(f, probes.disc(1)),
        "top_hat": F.top_hat(f, b),
        "bottom_hat": F.bottom_hat(f, b),
        "asplund_distance, cut probe": F.asplund_distance(f, f[66:75, 113:122], 0.9),
        "multiplicative_asplund_distance": F.multiplicative_asplund_distance(f + 1e-3, disc),
        "bump_detector, vertical": F.bump_detector(f, *probes.vessel(7, 90)),
        "opening_difference": F.opening_difference(f, *pair),
        "top_hat in 1/4 of the light": F.top_hat(lip.add(f, 192), b),
    }
    figure, axes = grid(4, 4, 2.6, 2.75)
    for ax, (name, x) in zip(axes.flat, (pictures | residues).items(), strict=True):
        show(ax, x, name, top=x.quantile(0.99).item() if name in residues else None)
    return figure


def connected(f: Tensor) -> Figure:
    opened = F.area_opening(f, 300)
    grey = {
        "fill_holes": F.fill_holes(f),
        "area_opening": opened,
        "area_closing": F.area_closing(f, 300),
    }
    mask = f > 160
    cross = probes.diamond(1)
    corner = torch.tensor([[0, 0, 0], [0, 1, 1], [0, 1, 1]]).bool()
    components = F.label(mask)
    bright = {
        "area top-hat": lip.subtract(f, opened),
        "h_dome": F.h_dome(f, 100),
        "h_basin": F.h_basin(f, 100),
        "laplacian, 0 as grey": F.laplacian(f, cross).clamp(-60, 60) + 60,
        "regional_maxima of an opening": F.regional_maxima(F.opening(f, probes.disc(4))),
        "a mask": mask,
        "label": (components * 0.618 % 1 + 0.3) * mask,
        "distance_transform": F.distance_transform(mask),
        "hit_or_miss, top left corners": F.dilation(
            F.hit_or_miss(mask, corner, corner.flip(0, 1) & ~corner), cross
        ),
    }
    bright["skeleton"] = F.skeleton(F.closing(mask, probes.disc(2)), 60)
    bright["regional_minima of a closing"] = F.regional_minima(F.closing(f, probes.disc(4)))
    bright["fill_holes of the mask"] = F.fill_holes(mask)
    grey["parabolic_opening"] = F.parabolic_opening(f, 1)
    grey["path_opening"] = F.path_opening(f, 40)
    peaks = F.h_maxima(f, 120)
    bright["h_maxima"] = F.dilation(peaks, cross)
    bright["watershed from those"] = F.watershed(-f, F.label(peaks)) * 0.618 % 1
    bright["thin"] = F.thin(F.closing(mask, probes.disc(2)))
    figure, axes = grid(4, 5, 2.6, 2.75)
    for ax, (name, x) in zip(axes.flat, (grey | bright).items(), strict=True):
        show(ax, x.float(), name, top=x.float().max().item() if name in bright else None)
    return figure


def cleaning() -> Figure:
    """The steps of the manual's page on masks."""
    green = torch.from_numpy(skimage.data.retina()[400:1000, 100:700, 1])
    f = F.median(lip.from_image(green), probes.disc(2))
    rough = F.top_hat(f, probes.disc(12)) > 14
    mask = segmentation.clean(rough, min_area=200, max_hole=50)
    widths = (2 * F.distance_transform(mask) - 1) * F.skeleton(mask, 12)
    figure, axes = grid(1, 4, 2.9, 3.1)
    show(axes[0, 0], f, "the green channel")
    for ax, x in zip(axes[0, 1:3], (rough, mask), strict=True):
        show(
            ax,
            x.float(),
            f"{'cleaned' if x is mask else 'thresholded'}: {F.label(x).max()} components",
            1,
        )
    show(
        axes[0, 3],
        F.dilation(widths, probes.box(3)),
        "width along the skeleton",
        widths.max().item(),
    )
    return figure


def shapes() -> Figure:
    left, centre, right = probes.vessel(11, 40)
    named = {
        "box": probes.box((5, 9)),
        "disc": probes.disc(7),
        "diamond": probes.diamond(7),
        "line": probes.line(15, 30),
        "ring": probes.ring(5, 7),
        "hemisphere": probes.hemisphere(7),
        "paraboloid": probes.paraboloid(7),
        "gaussian": probes.gaussian(2.5, 40),
        "gaussian_with_ring": probes.gaussian_with_ring(1.5, 7, 8, 40),
        "vessel": left.maximum(centre).maximum(right),
    }
    figure, axes = grid(2, 5, 2.3, 1.9)
    for ax, (name, b) in zip(axes.flat, named.items(), strict=True):
        plot.probe(b, ax)
        ax.set_title(name, fontsize=10)
    return figure


def banner() -> Figure:
    lit = lip.add(photograph(), (torch.arange(256) >= 128) * 224.0)
    figure, axes = grid(1, 3, 2.9, 3.1)
    show(axes[0, 0], lit, "the right half gets 1/8 of the light")
    for ax, M, name in ((axes[0, 1], float("inf"), "classical"), (axes[0, 2], 256, "logarithmic")):
        show(ax, F.gradient(lit, probes.disc(1), M=M), f"{name} gradient", top=200)
    return figure


def bad_light() -> Figure:
    """One top-hat and one threshold, by each law; and the fundus net, which never saw this eye."""
    good = torch.from_numpy(skimage.data.retina()).permute(2, 0, 1)
    fov = vessels.estimate_fov(good)
    rows, columns = torch.meshgrid(*map(torch.arange, fov.shape), indexing="ij")
    shadow = 224.0 * (rows > 500 + columns / 3)
    dark = lip.to_image(lip.add(lip.from_image(good), shadow))
    f = F.median(lip.from_image(dark[1]), probes.disc(2))
    inside = F.erosion(fov, probes.disc(20))
    figure, axes = grid(1, 4, 2.7, 2.9)
    axes[0, 0].imshow(dark.permute(1, 2, 0))
    axes[0, 0].set_title("a retina, half in 1/8 of the light", fontsize=10)
    axes[0, 0].set_axis_off()
    for ax, (name, M) in zip(axes[0, 1:3], BOUNDS.items(), strict=True):
        details = F.top_hat(f, probes.disc(12), M=M)
        threshold = float(threshold_otsu(details[inside].numpy()))
        mask = segmentation.clean((details > threshold) & inside, min_area=200)
        show(ax, 255.0 * mask, f"{name} top-hat, Otsu's threshold")
    segmenter = vessels.NetSegmenter(models.shipped("fundus"), False)
    show(axes[0, 3], 255.0 * segmenter(dark, fov).mask, "our shipped net")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = make_parser(__doc__).parse_args(argv).out
    save(operators(photograph()), out / "operators.png", dpi=80)
    save(connected(photograph()), out / "connected.png", dpi=80)
    save(cleaning(), out / "cleaning.png", dpi=80)
    save(shapes(), out / "probes.png", dpi=80)
    save(bad_light(), out / "bad_light.png", dpi=90)
    save(banner(), out / "banner.png")


if __name__ == "__main__":
    launch(main)
