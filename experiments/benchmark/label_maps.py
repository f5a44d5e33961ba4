"""Contests on label maps, masks and their losses, against what training loops use today."""

import functools
import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import skimage
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, interpolate

from lmm_torch import data, labels, lip, metrics, nn
from lmm_torch import functional as F

from .contests import Contest

_SAMPLES = 4


class Scene(NamedTuple):
    """A batch of labels, and a prediction at them."""

    name: str
    target: Tensor
    prediction: Tensor
    classes: int

    @property
    def dims(self) -> int:
        return self.target.dim() - 1

    def one_hot(self, y: Tensor) -> Tensor:
        return y[:, None] == torch.arange(self.classes).view(-1, *[1] * self.dims)


def warped(y: Tensor, pixels: float, grain: int) -> Tensor:
    size = y.shape[1:]
    dims = len(size)
    coarse = torch.randn(len(y), dims, *(n // grain + 2 for n in size))
    shifts = interpolate(coarse, size, mode="trilinear" if dims == 3 else "bilinear")
    identity = torch.eye(dims, dims + 1).expand(len(y), -1, -1)
    grid = affine_grid(identity, [len(y), 1, *size], align_corners=False)
    grid += shifts.movedim(1, -1) * (2 * pixels / torch.tensor(size[::-1]))
    return grid_sample(y[:, None].float(), grid, "nearest", "border", False)[:, 0].long()


def _scene(name: str, target: Tensor, classes: int) -> Scene:
    """Like a net's prediction: off by a pixel or two, with a stray speck of each class."""
    prediction = warped(target, 1.5, 8)
    for image in prediction:
        for number in range(1, classes):
            corner = [int(torch.randint(n - 2, ())) for n in image.shape]
            image[tuple(slice(at, at + 2) for at in corner)] = number
    return Scene(name, target, prediction, classes)


def _organs() -> Tensor:
    y = torch.zeros(1, 256, 256, 256, dtype=torch.int64)
    places = torch.stack(torch.meshgrid([torch.arange(256.0)] * 3, indexing="ij"), -1)
    for number in range(1, 10):
        centre = 50 + 156 * torch.rand(3)
        radii = 20 + 35 * torch.rand(3)
        y[0, ((places - centre) / radii).norm(dim=-1) < 1] = number
    return warped(y, 5, 24)


@functools.cache
def scenes(hippocampus: Path | None, camvid: Path | None) -> list[Scene]:
    torch.manual_seed(0)
    found = []
    if hippocampus:
        import nibabel

        paths = sorted((hippocampus / "train/labels").iterdir())[:_SAMPLES]
        target = torch.zeros(_SAMPLES, 48, 64, 48, dtype=torch.int64)
        for path, padded in zip(paths, target, strict=True):
            volume: Any = nibabel.load(path)
            padded[tuple(map(slice, volume.shape))] = torch.from_numpy(volume.get_fdata())
        found.append(_scene("Hippocampus", target, 3))
    if camvid:
        paths = data.list_images(camvid / "val/labels")[::25][:_SAMPLES]
        found.append(_scene("CamVid", torch.cat([data.read_image(p) for p in paths]).long(), 12))
    return [*found, _scene("256 cubed", _organs(), 10)]


def surface(name: str, *roots: Path | None) -> Iterator[Contest]:
    import monai.metrics

    warnings.filterwarnings("ignore", module="monai")
    for scene in scenes(*roots):
        maps = (scene.prediction, scene.target, scene.classes)
        planes = (scene.one_hot(scene.prediction), scene.one_hot(scene.target))
        if name == "HD95":
            ours = partial(metrics.hausdorff_distance, *maps, 95, dims=scene.dims)
            peer = partial(monai.metrics.compute_hausdorff_distance, *planes, percentile=95)
        else:
            ours = partial(metrics.surface_dice, *maps, 2, dims=scene.dims)
            peer = partial(monai.metrics.compute_surface_dice, *planes, [2] * scene.classes)
        yield Contest(scene.name, ours, {"": partial(peer, include_background=True)})


def _step(loss: Any, logits: Tensor, y: Tensor) -> Tensor:
    value = loss(logits, y)
    torch.autograd.grad(value, logits)
    return value.detach().log()


def hausdorff_loss(*roots: Path | None) -> Iterator[Contest]:
    import monai.losses

    ours = nn.HausdorffLoss(from_logits=True)
    peer = monai.losses.HausdorffDTLoss(include_background=False, to_onehot_y=True, softmax=True)
    for scene in scenes(*roots):
        given = ((6.0 * scene.one_hot(scene.prediction)).requires_grad_(), scene.target[:, None])
        yield Contest(scene.name, partial(_step, ours, *given), {"": partial(_step, peer, *given)})


def _each(function: Any, y: Tensor, *arguments: Any, **options: Any) -> list[Any]:
    return [function(image, *arguments, **options) for image in y.numpy()]


def expand(*roots: Path | None) -> Iterator[Contest]:
    for scene in scenes(*roots):
        theirs = partial(_each, skimage.segmentation.expand_labels, scene.target, 3)
        ours = partial(labels.expand, scene.target, 3, dims=scene.dims)
        yield Contest(scene.name, ours, {"": theirs})


def expand_by_one(*roots: Path | None) -> Iterator[Contest]:
    """fastmorph grows by a cube, and takes the most frequent value where two meet."""
    import fastmorph

    for scene in scenes(*roots):
        y = scene.target.byte()
        ours = partial(labels.expand, y, math.sqrt(scene.dims), dims=scene.dims)
        theirs = partial(_each, fastmorph.dilate, y, parallel=torch.get_num_threads())
        yield Contest(scene.name, ours, {"": theirs}, ours, ours)


def keep_largest(*roots: Path | None) -> Iterator[Contest]:
    import monai.transforms

    def theirs(scene: Scene) -> Tensor:
        keep = monai.transforms.KeepLargestConnectedComponent(range(1, scene.classes), False)
        return torch.cat([keep(image[None].clone()) for image in scene.prediction])

    for scene in scenes(*roots):
        ours = partial(labels.keep_largest, scene.prediction, dims=scene.dims)
        # Of two equal components, MONAI keeps either.
        yield Contest(scene.name, ours, {"": partial(theirs, scene)}, ours, ours)


def regions(*roots: Path | None) -> Iterator[Contest]:
    def ours(scene: Scene) -> Tensor:
        return labels.regions(scene.target, dims=scene.dims)["area"]

    def theirs(scene: Scene) -> Any:
        columns = ("label", "area", "centroid", "bbox")
        tables = _each(skimage.measure.regionprops_table, scene.target, properties=columns)
        return np.concatenate([table["area"] for table in tables])

    for scene in scenes(*roots):
        yield Contest(scene.name, partial(ours, scene), {"": partial(theirs, scene)})


def geodesic() -> Iterator[Contest]:
    """MCP counts a pixel's own cost and not its change, so only the tests check ours."""

    def theirs(costs: Any, seed: tuple[int, ...]) -> Any:
        return skimage.graph.MCP_Geometric(costs).find_costs([seed])

    photograph = lip.from_image(torch.from_numpy(skimage.data.retina()[200:1200, 200:1200, 1]))
    volume = 200 * interpolate(torch.rand(1, 1, 12, 12, 12), (96,) * 3, mode="trilinear")[0, 0]
    for name, f in (("photograph", photograph), ("volume", volume)):
        seed = tuple(n // 2 for n in f.shape)
        seeds = torch.zeros_like(f, dtype=torch.bool)
        seeds[seed] = True
        costs = 1 + np.linalg.norm(np.gradient(lip.xi(f).numpy()), axis=0)
        ours = partial(F.geodesic_distance, f, seeds, dims=f.dim())
        yield Contest(name, ours, {"": partial(theirs, costs, seed)}, ours, ours)


def _vessels(hrf: Path) -> dict[str, Tensor]:
    large = data.read_mask(hrf)
    return {"1 MP": large[::3, ::3].contiguous(), "8 MP": large}


def label_of_masks(hrf: Path) -> Iterator[Contest]:
    import cv2

    cv2.setNumThreads(torch.get_num_threads())
    for name, mask in _vessels(hrf).items():
        ours = partial(F.label, mask, dtype=torch.int32)
        # OpenCV numbers its components in another order.
        theirs = partial(cv2.connectedComponents, mask.byte().numpy())
        yield Contest(name, ours, {"": theirs}, ours, ours)


def distances_of_masks(hrf: Path) -> Iterator[Contest]:
    import cv2

    cv2.setNumThreads(torch.get_num_threads())
    masks = {name: ~mask for name, mask in _vessels(hrf).items()}
    for name, mask in (masks | {"noise": torch.rand(1000, 1000) < 0.5}).items():
        theirs = partial(cv2.distanceTransform, mask.byte().numpy(), cv2.DIST_L2, 0)
        yield Contest(name, partial(F.distance_transform, mask), {"": theirs})


def label_of_a_small_mask() -> Iterator[Contest]:
    mask = ndimage.gaussian_filter(torch.randn(64, 64).numpy(), 2) > 0
    ours = partial(F.label, torch.from_numpy(mask), dtype=torch.int32)
    yield Contest("64x64", ours, {"": lambda: ndimage.label(mask, np.ones((3, 3)))[0]})


def volumes(peer: str, *roots: Path | None) -> Iterator[Contest]:
    import cc3d
    import edt

    inside = scenes(*roots)[-1].prediction[0] > 0
    if peer == "cc3d":
        noise = torch.randn((160,) * 3)
        blobs = torch.from_numpy(ndimage.gaussian_filter(noise.numpy(), 3) > 0.01)
        for name, mask in (("256 cubed", inside), ("blobs", blobs), ("noise", noise > 0)):
            ours = partial(F.label, mask, dims=3, dtype=torch.int32)
            theirs = partial(cc3d.connected_components, mask.numpy(), out_dtype=np.uint32)
            yield Contest(name, ours, {"": theirs})
        return
    for name, mask in (("inside", inside), ("outside", ~inside)):
        theirs = partial(edt.edt, mask.numpy(), parallel=torch.get_num_threads())
        yield Contest(name, partial(F.distance_transform, mask, dims=3), {"": theirs})
