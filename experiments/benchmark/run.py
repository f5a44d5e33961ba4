"""Time lmm_torch against each installed peer, in one run. Run nothing else meanwhile.

Peers come with the bench extra. Results are checked to agree before they are timed.
"""

import importlib
import itertools
import math
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib import metadata, util
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from _common import grid, make_parser, print_table, save
from tqdm import tqdm

import lmm_torch
from lmm_torch import data, light, models, probes, vessels
from lmm_torch import functional as F
from lmm_torch.cli._device import keep_freed_memory

from . import connected, contests, label_maps, layers, memory, objects, pictures, scores, side_paths
from .peak import peak_taps_per_second

THREADS = 2
# A peer that takes longer than so many seconds is timed once.
SLOW = 3


class Row(NamedTuple):
    work: str
    peer: str
    package: str
    target: float | None
    contests: Callable[[], Iterator[contests.Contest]]
    in_each_case: bool = False
    threads: int = THREADS


def picture_rows() -> list[Row]:
    p = pictures
    return [
        Row("pictures: 3x3", "OpenCV", "cv2", 0.8, partial(p.flat, probes.box(3))),
        Row("pictures: 15x15", "OpenCV", "cv2", 1.2, partial(p.flat, probes.box(15))),
        Row("pictures: disc of 7", "OpenCV", "cv2", 1.5, partial(p.flat, probes.disc(7))),
        *(
            Row(f"pictures: median {n}x{n}", "OpenCV", "cv2", 0.8, partial(p.median, n))
            for n in (3, 5)
        ),
        Row("pictures: paraboloid", "DIPlib", "diplib", 1.5, p.paraboloid),
        Row("pictures: Asplund with a tolerance", "ours with none", "torch", 0.25, p.asplund, True),
        *(
            Row(f"pictures: {name}", "the faster peer", "diplib", 1.5, partial(p.shapes, name))
            for name in ("watershed", "thin", "h_maxima", "path_opening")
        ),
    ]


def label_rows(hippocampus: Path | None, camvid: Path | None, vessels: Path | None) -> list[Row]:
    m = label_maps
    roots = (hippocampus, camvid)
    table = [
        Row("HD95", "MONAI", "monai", 10, partial(m.surface, "HD95", *roots)),
        Row("surface Dice", "MONAI", "monai", 10, partial(m.surface, "surface Dice", *roots)),
        Row("HausdorffLoss, with backward", "MONAI", "monai", 5, partial(m.hausdorff_loss, *roots)),
        Row("expand by 3", "scikit-image", "skimage", 5, partial(m.expand, *roots)),
        Row("expand by a cube", "fastmorph", "fastmorph", 1, partial(m.expand_by_one, *roots)),
        Row("keep_largest", "MONAI", "monai", 3, partial(m.keep_largest, *roots)),
        Row("regions", "regionprops_table", "skimage", 10, partial(m.regions, *roots)),
        Row("geodesic_distance", "MCP_Geometric", "skimage", 3, m.geodesic),
        Row("label of a volume", "cc3d", "cc3d", 1.5, partial(m.volumes, "cc3d", *roots)),
        Row("label of a small mask", "SciPy", "scipy", 1, m.label_of_a_small_mask),
        Row("distances in a volume", "edt", "edt", 2, partial(m.volumes, "edt", *roots)),
    ]
    if vessels:
        table.append(Row("label of a mask", "OpenCV", "cv2", 1, partial(m.label_of_masks, vessels)))
        distances = partial(m.distances_of_masks, vessels)
        table.append(Row("distances in a mask", "OpenCV", "cv2", 1.2, distances))
    return [row._replace(work=f"label maps: {row.work}") for row in table]


def score_rows(arguments: Namespace) -> list[Row]:
    s = scores
    roots = (arguments.drive, arguments.vessels, arguments.hippocampus)
    table = [
        Row("Betti numbers", "SciPy", "scipy", 5, partial(s.betti_numbers, *roots)),
        Row("clDice", "skeletonize", "skimage", 4, partial(s.cldice, *roots)),
        Row(
            "match_objects",
            "StarDist or MONAI",
            "stardist",
            10,
            partial(s.match_objects, arguments.nuclei),
        ),
        Row(
            "surface Dice by area",
            "surface-distance",
            "surface_distance",
            10,
            partial(s.surface_dice, *roots),
        ),
    ]
    for name, target in [("DRIVE", 20), ("tubes", 10)][not arguments.drive :]:
        matching = partial(s.betti_matching, name, *roots)
        table.append(Row(f"Betti matching, {name}", "topolosses", "topolosses", target, matching))
    if arguments.hippocampus:
        process = partial(s.score, arguments.hippocampus)
        table.append(Row("score, as a process", "a script with MONAI", "monai", 3, process))
    return [row._replace(work=f"scores: {row.work}") for row in table]


def object_rows(arguments: Namespace) -> list[Row]:
    o = objects
    branches = partial(o.branches, arguments.drive, arguments.vessels, None)
    table = [
        Row("branches", "skeletonize with skan", "skan", 5, branches),
        Row(
            "regions, all columns",
            "regionprops_table",
            "skimage",
            10,
            partial(o.regions, arguments.nuclei),
        ),
        Row("distance", "edt", "edt", 3, partial(o.distance, arguments.nuclei)),
        Row("gap_weights", "SciPy for each object", "scipy", 100, o.gap_weights),
    ]
    return [row._replace(work=f"objects: {row.work}") for row in table]


def rows(photograph: tuple[torch.Tensor, torch.Tensor]) -> list[Row]:
    c = contests
    s = side_paths
    return [
        Row("non-flat, M=inf", "morphocore", "morphocore", 1.2, partial(c.morphocore, False)),
        Row(
            "non-flat, M=inf, with backward",
            "morphocore",
            "morphocore",
            2.5,
            partial(c.morphocore, True),
        ),
        Row("logarithmic", "morphocore in xi", "morphocore", None, c.morphocore_in_xi),
        Row("logarithmic", "kornia in xi", "kornia", 10, partial(c.kornia, False)),
        Row("logarithmic, with backward", "kornia in xi", "kornia", 30, partial(c.kornia, True)),
        Row("logarithmic", "our M=inf", "torch", 1 / 1.3, c.our_classical),
        Row("non-flat rank, k a tenth", "unfold and kthvalue", "torch", 20, c.kthvalue),
        Row("flat rank", "SciPy", "scipy", 5, c.scipy_rank),
        Row("flat disc", "OpenCV", "cv2", 1.5, partial(c.opencv, "disc")),
        Row("flat square", "OpenCV", "cv2", 1 / 1.5, partial(c.opencv, "square")),
        Row("vesselness map", "frangi, 3 sigmas", "skimage", 10, partial(c.frangi, *photograph)),
        Row("non-flat, M=inf", "DIPlib", "diplib", None, c.diplib),
        Row("temperature, one thread", "smorph", "morphocore", 1.5, s.smorph, True, 1),
        Row("temperature, one thread", "our hard one", "torch", 1 / 4, s.soft_and_hard, False, 1),
        *(
            Row(f"SMorph, M={M}", "smorph", "morphocore", 1.5, partial(s.smorph_layer, M), True, 1)
            for M in (math.inf, 256)
        ),
        Row("reconstruction", "DIPlib", "diplib", 1, s.reconstruction, True),
        Row("median 3x3", "OpenCV", "cv2", 1, partial(s.opencv_median, 3, False), True),
        Row("median 5x5", "OpenCV", "cv2", 1, partial(s.opencv_median, 5, False), True),
        Row("median 25x25, 8 bits", "OpenCV", "cv2", 1, partial(s.opencv_median, 25, True), True),
        Row("median 31x31, floats", "DIPlib", "diplib", 5, s.diplib_median),
        *(
            Row(f"layers: {name}", "torch's own", "torch", swap.target, partial(layers.steps, swap))
            for name, swap in layers.SWAPS.items()
        ),
        Row("MaxPlus(4096, 4096)", "the broadcast sum", "torch", 3, s.dense),
        Row("flat 63x63, with backward", "our 3x3", "torch", 1 / 3, s.wide_box),
        Row(
            "logarithmic 3x3, with backward", "our M=inf", "torch", 1 / 1.3, s.logarithmic_backward
        ),
        Row("the stem's step", "the net's step", "torch", 10, s.stem),
        *(
            Row(
                f"connected: {name}",
                peer,
                package,
                target,
                partial(connected.against, name, is_dip),
                True,
            )
            for name in connected.OURS
            for peer, package, target, is_dip in (
                ("SciPy or scikit-image", "skimage", 3, False),
                ("DIPlib", "diplib", 1, True),
            )
        ),
        Row("connected: clDice, with backward", "MONAI", "monai", 3, connected.cldice, True),
        *picture_rows(),
    ]


def rows_on(device: str) -> list[Row]:
    return [
        Row(work, "kornia in xi", "kornia", None, partial(contests.kornia, backward, device))
        for work, backward in (("logarithmic", False), ("logarithmic, with backward", True))
    ]


def wait_for_the_gpu() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def median_times(
    calls: Sequence[contests.Call], budget: float, before: contests.Call = int
) -> list[float]:
    """Calls take turns, so that the machine's drift falls on all. ``before`` is not timed."""
    samples: list[list[float]] = [[] for _ in calls]
    for _ in range(3):
        for call, times in zip(calls, samples, strict=True):
            deadline = time.perf_counter() + budget / 3
            while time.perf_counter() < deadline:
                before()
                start = time.perf_counter()
                call()
                wait_for_the_gpu()
                times.append(time.perf_counter() - start)
    return [statistics.median(times) for times in samples]


def check_agreement(name: str, expected: Any, found: Any) -> None:
    """Values must match everywhere. Gradients may differ at the few points that are near ties."""
    expected, found = (x if isinstance(x, tuple) else (x,) for x in (expected, found))
    for place, (a, b) in enumerate(zip(expected, found, strict=True)):
        a, b = (
            x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x) for x in (a, b)
        )
        apart = ~np.isclose(a, b, rtol=1e-3 if place else 1e-5, atol=1e-3)
        if apart.mean() > (1e-3 if place else 0):
            raise ValueError(f"{name}: results differ at {apart.mean():.2%} of the points")


def race(row: Row, budget: float) -> dict[str, tuple[float, float]]:
    """For each case, our seconds and those of the peer's fastest variant."""
    results = {}
    torch.set_num_threads(row.threads)
    for contest in row.contests():
        ours = contest.ours()
        if contest.oracle:
            check_agreement(f"{row.work}, {contest.case}", contest.oracle(), ours)
        expected = contest.expected() if contest.expected else ours
        first = {}
        for name, call in contest.theirs.items():
            start = time.perf_counter()
            found = call()
            wait_for_the_gpu()
            first[call] = time.perf_counter() - start
            if contest.is_checked and not contest.oracle:
                check_agreement(f"{row.peer} {name}, {contest.case}", expected, found)
        close_rivals = [call for call, t in first.items() if t < 3 * min(first.values()) + 0.2]
        if min(first.values()) > SLOW:
            times = [*median_times([contest.ours], budget), *first.values()]
        else:
            times = median_times([contest.ours, *close_rivals], budget)
        results[contest.case] = times[0], min(times[1:])
    torch.set_num_threads(THREADS)
    return results


def against_peers(table: list[Row], budget: float, out: Path) -> None:
    summary = []
    details = []
    figure, axes = grid(1, 1, 8.5, 1.2 + 0.3 * len(table))
    ax = axes[0, 0]
    for row in tqdm(table, desc="peers"):
        results = race(row, budget)
        ratios = [theirs / ours for ours, theirs in results.values()]
        mean = statistics.geometric_mean(ratios)
        verdict = ""
        if row.target is not None:
            is_met = (min(ratios) if row.in_each_case else mean) >= row.target
            each = " each" if row.in_each_case else ""
            verdict = f"{row.target:.2f}{each}, {'met' if is_met else 'MISSED'}"
        summary.append([row.work, row.peer, mean, min(ratios), verdict])
        details += [
            [row.work, row.peer, case, 1e3 * a, 1e3 * b, b / a] for case, (a, b) in results.items()
        ]
        label = f"{row.work} / {row.peer}"
        ax.barh(label, mean - 1, left=1, color="C0", alpha=0.6)
        ax.plot(
            ratios,
            [label] * len(ratios),
            "k.",
            [row.target or math.nan],
            [label],
            "r|",
            markersize=8,
        )
    print_table(["work", "peer", "times faster", "worst case", "target"], summary, 2)
    print()
    print_table(["work", "peer", "case", "ours, ms", "theirs, ms", "times faster"], details, 2)
    ax.axvline(1, color="k", linewidth=0.8)
    ax.invert_yaxis()
    ax.set(xscale="log", xlabel="times faster: geometric mean, cases (dots), target (red)")
    save(figure, out / "benchmark.png")


def against_the_machine(budget: float) -> None:
    peak = peak_taps_per_second(THREADS)
    table = []
    busy = torch.zeros(200_000)
    for case in [*contests.planar(), contests.volume()]:
        call = partial(case.dilation(math.inf), case.f, case.bank)
        times = []
        for threads in (1, THREADS):
            torch.set_num_threads(threads)
            # As in a model, a parallel torch operation comes just before.
            times += median_times([call], budget, busy.neg_)
        rate = case.taps / times[1]
        table.append([case.name, times[0] / times[1], rate / 1e9, f"{rate / peak:.0%}"])
    print(f"\nPeak of adds and maxes in registers: {peak / 1e9:.0f} billion taps a second.")
    print_table(["case", "two threads over one", "billion taps a second", "of the peak"], table, 2)
    print(f"Two threads, geometric mean: {statistics.geometric_mean(r[1] for r in table):.2f}")


def with_ten_times_the_pixels(budget: float) -> None:
    b = torch.rand(15, 15)
    table = []
    for side in (584, 1000, 3000):
        row: list[object] = [f"{side}x{side}"]
        for backward in (False, True):
            images = [torch.rand(n, n) * 250 for n in (side, round(side * 10**0.5))]
            calls = [contests.bind(F.dilation, f, b, backward) for f in images]
            small, large = median_times(calls, budget)
            row.append(large / small)
        table.append(row)
    print("\nTime for ten times the pixels, logarithmic 15x15 dilation:")
    print_table(["from", "forward", "with backward"], table, 1)
    calls = [partial(F.reconstruction, *side_paths.spiral(side)) for side in (584, 1847)]
    small, large = median_times(calls, budget)
    print(f"The same for a reconstruction along a spiral, from 584x584: {large / small:.1f}")


def connected_sizes(budget: float) -> None:
    pairs = itertools.chain(connected.growth(), side_paths.growth())
    times = {name: median_times(calls, budget) for name, calls in pairs}
    print("\nTime for ten times the pixels, from 584x584:")
    print_table(["work", "times"], [[name, b / a] for name, (a, b) in times.items()], 1)
    if sys.platform == "linux" and util.find_spec("monai"):
        cases = [(case, loss) for case in connected.scenes() for loss in ("ours", "MONAI")]
        print("\nclDice with backward, in a fresh process:")
        print_table(["case", "loss", "peak MB"], [[*c, fresh("cldice", *c)[1]] for c in cases], 0)


def _python(*words: object, **environment: str) -> str:
    command = [sys.executable, *map(str, words)]
    environment = {**os.environ, "OMP_NUM_THREADS": str(THREADS), **environment}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise ValueError(done.stderr.strip().splitlines()[-1])
    return done.stdout


def fresh(*words: object, **environment: str) -> list[float]:
    printed = _python(Path(__file__).with_name("fresh.py"), *words, **environment)
    return list(map(float, printed.split()))


def segment_huge(scratch: Path) -> list[float]:
    """An untrained net of 11 classes costs what a trained one does."""
    picture = scratch / "huge.jpg"
    model = scratch / "net.safetensors"
    pixels = contests.fundus()[0].permute(1, 2, 0).numpy()
    PIL.Image.fromarray(pixels).resize((8000, 8000)).save(picture)
    models.save(models.Trained(models.SegmentationNet(classes=11, regional=True)), model)
    return fresh("command", "segment", picture, "--model", model, "--no-flips", "--out", scratch)


def in_fresh_processes(large: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        table = [
            [f"first call, {state}", *fresh("first_call", NUMBA_CACHE_DIR=scratch)]
            for state in ("empty cache", "later process")
        ]
        photo = Path(scratch, "photo.png")
        data.write_image(contests.fundus()[0], photo)
        for state in ("empty cache", "later process"):
            words = ("-m", "lmm_torch", "segment", photo, "--out", Path(scratch, state))
            start = time.perf_counter()
            _python(*words, NUMBA_CACHE_DIR=f"{scratch}/first")
            table.append([f"start to first mask, {state}", time.perf_counter() - start, ""])
        for backend in ("cpu", "reference"):
            table.append(
                [f"3x1024x1024, 99x99, backward, {backend}", *fresh("dilate", backend, 3, 1024, 99)]
            )
        for side in (3000, round(3000 * 10**0.5)):
            table.append([f"{side}x{side}, 15x15, backward", *fresh("grow", side)])
        growth = table[-1][2] / table[-2][2]
        for model in ("fundus", "drive", "probe") if large else ():
            words = ("command", "segment", large, "--model", model, "--out", Path(scratch, model))
            table.append([f"segment the large image, {model}", *fresh(*words)])
        table.append(["segment 8000x8000, no flips", *segment_huge(Path(scratch))])
    print("\nIn fresh processes; all but the first mask count from after the import:")
    print_table(["work", "seconds", "peak MB"], table, 2)
    print(f"Ten times the pixels take {growth:.1f} times the memory.")


def whole_pictures(image: torch.Tensor, fov: torch.Tensor, budget: float) -> None:
    calls = {
        f"the {name} net": partial(vessels.NetSegmenter(models.shipped(name)), image, fov)
        for name in ("drive", "fundus")
    }
    thorough = replace(models.shipped("fundus"), framing=vessels.FundusFraming(800))
    calls["the fundus net, four views in float32"] = partial(
        vessels.NetSegmenter(thorough), image, fov
    )
    for local in (False, True):
        relight = light.Relight.calibrate(image, fov, local)
        calls[f"Relight, local={local}"] = partial(relight, image / 255)
        calls[f"Relight, local={local}, masked"] = partial(relight, image / 255, fov)
    times = median_times(list(calls.values()), 2 * budget)
    print("\nOn the fundus image:")
    print_table(["work", "ms"], [[name, 1e3 * t] for name, t in zip(calls, times, strict=True)], 1)


def light_modules(budget: float) -> None:
    image = torch.rand(1, 3, 1000, 1000) * torch.linspace(0.05, 1, 1000)
    kinds = (light.Relight, light.Denoise, light.Deshadow, light.ContrastFront, light.ContrastStem)
    with torch.no_grad():
        times = median_times([partial(kind(), image) for kind in kinds], 2 * budget)
    rows = [
        [kind.__name__, 1e3 * t, "met" if t <= 0.1 else "MISSED"]
        for kind, t in zip(kinds, times, strict=True)
    ]
    print_table(["on a megapixel of colour", "ms", "at most 100"], rows, 1)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (x.split(": ")[1] for x in lines if x.startswith("model name")), platform.processor()
    )
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    packages = (
        "torch numba morphocore kornia scipy opencv-python-headless scikit-image diplib monai"
    )
    versions = ", ".join(f"{p} {installed[p]}" for p in packages.split() if p in installed)
    return (
        f"{name}, {torch.backends.cpu.get_cpu_capability()}, {THREADS} threads, float32; {versions}"
    )


def count_for_a_gpu() -> None:
    if os.environ.get("TRITON_INTERPRET") == "1":
        importlib.import_module(".counts", __package__).report()
        return
    # Triton reads this as it is imported, and torch has imported it already.
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    command = [sys.executable, str(Path(__file__).parent), "--count"]
    subprocess.run(command, env=environment, check=True)


def on_a_gpu(arguments: Namespace) -> None:
    if not torch.cuda.is_available():
        raise ValueError(f"--device {arguments.device}: torch finds no GPU")
    torch.cuda.set_device(torch.device(arguments.device).index or 0)
    print(torch.cuda.get_device_name())
    with lmm_torch.backend("triton"):
        against_peers(rows_on(arguments.device), arguments.seconds, arguments.out)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--drive", type=Path, metavar="ROOT", help="time vesselness on a DRIVE image"
    )
    parser.add_argument("--large", type=Path, metavar="IMAGE", help="an HRF image to segment")
    parser.add_argument("--vessels", type=Path, metavar="LABEL", help="an HRF label, as a mask")
    parser.add_argument("--hippocampus", type=Path, metavar="ROOT", help="for label maps")
    parser.add_argument("--camvid", type=Path, metavar="ROOT", help="likewise")
    parser.add_argument("--nuclei", type=Path, metavar="ROOT", help="for numbered objects")
    parser.add_argument("--only", default="", help="only rows whose work or peer holds this text")
    parser.add_argument("--seconds", type=float, default=0.6, help="per call and case")
    parser.add_argument("--device", default="cpu", help="cuda: time a GPU against kornia")
    parser.add_argument("--count", action="store_true", help="count a GPU's launches and bytes")
    parser.add_argument("--memory", action="store_true", help="the peaks of the hungriest calls")
    arguments = parser.parse_args(argv)
    if arguments.memory:
        memory.report()
        return
    if arguments.count:
        count_for_a_gpu()
        return
    if arguments.device != "cpu":
        on_a_gpu(arguments)
        return
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    # Page faults would otherwise outweigh many cases, for us and for the peers.
    keep_freed_memory()
    photograph = contests.fundus()
    if arguments.drive:
        image, target = data.open_dataset(arguments.drive)[0]
        photograph = image.data, target["fov"].data
    print(hardware())
    table = rows(photograph) + label_rows(
        arguments.hippocampus, arguments.camvid, arguments.vessels
    )
    table += score_rows(arguments) + object_rows(arguments)
    table = [row for row in table if arguments.only in f"{row.work} {row.peer}"]
    if missing := {row.peer for row in table if util.find_spec(row.package) is None}:
        print(f"Not installed, so left out: {', '.join(sorted(missing))}")
    against_peers(
        [row for row in table if row.peer not in missing], arguments.seconds, arguments.out
    )
    if arguments.only in ("", "connected"):
        connected_sizes(arguments.seconds / 3)
    if arguments.only in ("", "light"):
        light_modules(arguments.seconds)
    if arguments.only:
        return
    whole_pictures(*photograph, arguments.seconds)
    against_the_machine(arguments.seconds)
    with_ten_times_the_pixels(arguments.seconds)
    if sys.platform == "linux":
        in_fresh_processes(arguments.large)
