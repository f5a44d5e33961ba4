"""Contests on the scores that papers report: topology, objects and surfaces by area."""

import ctypes
import functools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib import import_module, util
from pathlib import Path
from typing import Any

import numpy as np
import skimage
import torch
from scipy import ndimage
from torch import Tensor

from lmm_torch import data, labels, metrics, probes
from lmm_torch import functional as F

from .contests import Contest
from .label_maps import scenes, warped

Pair = tuple[Tensor, Tensor]


@functools.cache
def tubes(side: int = 128) -> Tensor:
    """Winding tubes that cross, and so form loops."""
    torch.manual_seed(0)
    lines = torch.zeros(side, side, side, dtype=torch.bool)
    for _ in range(side // 2):
        turns = torch.randn(4 * side, 3).cumsum(0) + 8 * torch.randn(3)
        path = side * torch.rand(3) + (turns / turns.norm(dim=1, keepdim=True) / 2).cumsum(0)
        lines[tuple(path[((path >= 0) & (path < side)).all(1)].long().T)] = True
    return F.dilation(lines, probes.ball(2))


def observers(drive: Path) -> Pair:
    folders = (drive / "test" / name for name in ("2nd_manual", "1st_manual"))
    second, first = (data.read_mask(data.list_images(folder)[0]) for folder in folders)
    return second, first


def with_prediction(target: Tensor) -> Pair:
    return warped(target[None], 1.0, 8)[0].to(target.dtype), target


@functools.cache
def masks(drive: Path | None, hrf: Path | None, hippocampus: Path | None) -> dict[str, Pair]:
    found = {}
    if drive:
        found["DRIVE"] = observers(drive)
    if hrf:
        found["HRF"] = with_prediction(data.read_mask(hrf))
    if hippocampus:
        scene = scenes(hippocampus, None)[0]
        found["Hippocampus"] = (scene.prediction[0] > 0, scene.target[0] > 0)
    return found | {"tubes": with_prediction(tubes())}


def _batched(pair: Pair) -> list[Tensor]:
    return [y[None, None] for y in pair]


def betti_numbers(*roots: Path | None) -> Iterator[Contest]:
    def theirs(mask: Any) -> list[int]:
        parts = ndimage.label(mask, np.ones((3,) * mask.ndim))[1]
        euler = skimage.measure.euler_number(mask)
        if mask.ndim == 2:
            return [parts, parts - euler]
        cavities = ndimage.label(~np.pad(mask, 1))[1] - 1
        return [parts, parts + cavities - euler, cavities]

    for name, (mask, _) in masks(*roots).items():
        ours = partial(metrics.betti_numbers, mask, dims=mask.dim())
        yield Contest(name, ours, {"": partial(theirs, mask.numpy())})


def cldice(*roots: Path | None) -> Iterator[Contest]:
    """The two thinnings choose other pixels, so only the tests check ours."""

    def theirs(prediction: Any, target: Any) -> float:
        precision = target[skimage.morphology.skeletonize(prediction)].mean()
        recall = prediction[skimage.morphology.skeletonize(target)].mean()
        return 2 * precision * recall / (precision + recall)

    for name, pair in masks(*roots).items():
        ours = partial(metrics.cldice, *_batched(pair))
        yield Contest(name, ours, {"": partial(theirs, *(y.numpy() for y in pair))}, ours, ours)


def betti_matching(name: str, *roots: Path | None) -> Iterator[Contest]:
    """The peer leaves a component out and orders tunnels otherwise, so the two only come near."""
    reference = import_module("topolosses.losses.betti_matching.src.betti_matching")
    if sys.platform == "linux":
        # That import lets OpenMP drop threads under load, in all later rows and for torch too.
        ctypes.CDLL(torch._C.__file__).omp_set_dynamic(0)

    def theirs(prediction: Any, target: Any) -> Any:
        found = reference.compute_matching(prediction, target)
        return np.add(found.num_unmatched_input1, found.num_unmatched_input2)

    pair = masks(*roots)[name]
    cross = probes.diamond(1, pair[0].dim())
    ours = partial(metrics.betti_matching_error, *_batched(pair), footprint=cross)
    peer = partial(theirs, *((~y).double().numpy() for y in pair))
    np.testing.assert_allclose(ours()[0, 0], peer(), rtol=0.03, atol=2)
    yield Contest(name, ours, {"": peer}, ours, ours)


def surface_dice(*roots: Path | None) -> Iterator[Contest]:
    import surface_distance

    def theirs(prediction: Any, target: Any, spacing: tuple[float, ...]) -> float:
        found = surface_distance.compute_surface_distances(target, prediction, spacing)
        return surface_distance.compute_surface_dice_at_tolerance(found, 1.1)

    for name, pair in masks(*roots).items():
        spacing = (0.8, 0.8, 1.5)[: pair[0].dim()]
        ours = partial(metrics.surface_dice, *_batched(pair), None, 1.1, spacing, by_area=True)
        yield Contest(name, ours, {"": partial(theirs, *(y.numpy() for y in pair), spacing)})


def cells(size: tuple[int, ...], count: int, radius: float) -> Tensor:
    """Numbered balls, which flatten where they touch."""
    torch.manual_seed(0)
    seeds = torch.zeros(size, dtype=torch.int32)
    seeds.view(-1)[torch.randperm(seeds.numel())[:count]] = torch.arange(1, count + 1).int()
    return labels.expand(seeds, radius, dims=len(size))


def objects(nuclei: Path | None) -> dict[str, Tensor]:
    found = {}
    if nuclei:
        mask = data.read_mask(data.list_images(nuclei / "labels")[0])
        found["nuclei"] = F.label(mask, dtype=torch.int32)
    return found | {"1,000 balls": cells((128, 128, 128), 1000, 6)}


def _by_stardist(prediction: Tensor, target: Tensor) -> float:
    matching = import_module("stardist.matching").matching
    return matching(target.numpy(), prediction.numpy()).panoptic_quality


def _by_monai(prediction: Tensor, target: Tensor) -> Tensor:
    return import_module("monai.metrics").compute_panoptic_quality(prediction, target)


def match_objects(nuclei: Path | None) -> Iterator[Contest]:
    def ours(pair: Pair) -> Tensor:
        return metrics.match_objects(*_batched(pair))["panoptic_quality"]

    for name, target in objects(nuclei).items():
        pair = with_prediction(target)
        peers = {"StarDist": partial(_by_stardist, *pair)}
        # On the volume it takes minutes.
        if util.find_spec("monai") and target.dim() == 2:
            peers["MONAI"] = partial(_by_monai, *pair)
        yield Contest(name, partial(ours, pair), peers)


_WITH_MONAI = """
import pathlib, sys
from monai import metrics, networks, transforms
import ctypes

load = transforms.LoadImage(ensure_channel_first=True)
for path in sorted(pathlib.Path(sys.argv[2]).iterdir()):
    volumes = [load(pathlib.Path(folder, path.name)) for folder in sys.argv[1:]]
    maps = [networks.one_hot(volume[None], 3) for volume in volumes]
    spacing = volumes[1].pixdim.tolist()
    print(metrics.compute_dice(*maps, include_background=False))
    print(metrics.compute_hausdorff_distance(*maps, percentile=95, spacing=spacing))
    print(metrics.compute_surface_dice(*maps, [1, 1], spacing=spacing))
"""


def _process(*words: object) -> int:
    return subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, check=True
    ).returncode


def score(hippocampus: Path) -> Iterator[Contest]:
    import nibabel

    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, name) for name in ("found", "true")]
        for path in hippocampus.glob("*/labels/*"):
            volume: Any = nibabel.load(path)
            pair = with_prediction(torch.from_numpy(volume.get_fdata()).byte())
            for y, folder in zip(pair, folders, strict=True):
                folder.mkdir(exist_ok=True)
                nibabel.save(nibabel.Nifti1Image(y.numpy(), volume.affine), folder / path.name)
        ours = partial(_process, "-m", "lmm_torch", "score", *folders)
        yield Contest("Hippocampus", ours, {"": partial(_process, "-c", _WITH_MONAI, *folders)})
