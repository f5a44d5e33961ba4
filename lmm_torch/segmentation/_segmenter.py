"""Apply a trained net to pictures of any size."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import BatchNorm2d, Conv2d, Identity, Module, Sequential
from torch.nn.utils import fuse_conv_bn_eval

from .._adapters.nets import AnyNet, logits_of, place_of, probabilities_of
from .._checks import integer
from .._images import intensities, negative, stack_like, with_regions
from .._io.progress import with_progress
from .._kernels.dispatch import modes
from .._kernels.dispatch.modes import cpu_has_bfloat16
from ..models import Framing, SegmentationNet, Trained
from ._cleaning import MaskSteps
from ._tiles import (
    Box,
    Seams,
    Tile,
    View,
    WholePictureStatistics,
    cut,
    normalises_each_picture,
    release_freed_memory,
    tile_for,
)


def _is_plain(module: Module) -> bool:
    """Hooks, as pruning adds, would see other numbers or none."""
    return not (module.training or modes.has_forward_hooks(module))


def folded(net: AnyNet) -> AnyNet:
    """A quicker copy of one of our own nets. Any other is returned as it is."""
    if type(net) is not SegmentationNet or not all(map(_is_plain, net.modules())):
        return net
    net = copy.deepcopy(net)
    for chain in [module for module in net.modules() if isinstance(module, Sequential)]:
        for n, (first, second) in enumerate(itertools.pairwise(list(chain))):
            if type(first) is Conv2d and type(second) is BatchNorm2d:
                chain[n] = fuse_conv_bn_eval(first, second)
                chain[n + 1] = Identity()
    return net


TILE = 1024
# From this many pixels on, folding a net saves more time than it takes.
_FOLDED_FROM = 500_000
_SEAMS_MAY_SHOW = (
    "this net gives each tile another result, so seams may show; ask for no tile size, or let the "
    "net take its statistics through nn.PictureStatistic"
)


class Segmentation(NamedTuple):
    """Maps of shape ``(H, W)``, or ``(N, H, W)`` for a batch. Both are 0 where pixels do not count.

    Attributes:
        score: the probability of the foreground; with more than two classes, of the chosen one.
        mask: bool, true on the foreground; with more than two classes, int64 class numbers.
    """

    score: Tensor
    mask: Tensor


def _logits(net: AnyNet, image: Tensor, view: View, tile: Tile) -> Tensor:
    """For the tile's window, mirrored back."""
    device, dtype = place_of(net, image)
    patch = intensities(image[(..., *tile.window)].to(device)).to(dtype)
    return logits_of(net, patch[None].flip(view))[0].flip(view)


def _probabilities(
    net: AnyNet, image: Tensor, view: View, boxes: list[Box]
) -> Iterator[tuple[Tensor, bool]]:
    """For one view of the picture: those in each box in turn, and whether they join the rest."""
    tiles = [tile_for(net, box, image.shape[1:], view) for box in boxes]
    run = functools.partial(_logits, net, image, view)
    statistics = WholePictureStatistics(net, tiles, view, run)
    seams = Seams(net, tiles)

    def in_tile(number: int) -> tuple[Tensor, bool]:
        tile = tiles[number]
        with statistics.applied(tile):
            logits = run(tile)
        release_freed_memory(image.shape[1:])
        return probabilities_of(logits[(..., *tile.within(tile.kept))]), seams.join(number, logits)

    return map(in_tile, range(len(tiles)))


class Segmenter(Module):
    """Applies a trained net to pictures of any size, and returns results at that size.

    The model's ``Framing`` decides what the net sees. Large pictures go in tiles, with no seams.

    Shapes: ``forward(image, region=None)`` takes ``(C, H, W)`` or ``(N, C, H, W)``, uint8, uint16
    or float in ``[0, 1]``, and perhaps a bool ``(H, W)`` or ``(N, H, W)`` of the pixels that count.
    It returns a ``Segmentation`` on the image's device, wherever the net is.

    Args:
        trained: from ``models.load`` or ``models.shipped``; or a module that returns logits.
        flips: average over mirror images: four, or two if the model's pictures are upright or its
            framing is ``quick``.
        tile: the side of a tile in pixels, or None to take every picture whole. By default it is
            1024, but a net that gives each tile another result gets the whole picture.
        fov_diameter: as in ``vessels.FundusFraming``.
        progress: show a bar for a picture of several tiles.
        threshold: for two classes, in place of the model's own rule for its mask.
        min_area: as in ``clean``.
        max_hole: as in ``clean``.
        split: separate touching objects of two classes, as ``parted`` does.
        invert: segment each picture's negative, or never. By default the framing decides.

    Raises:
        ValueError: if an argument is out of range, the image does not suit the net, or the net's
            output holds NaN or may be probabilities.

    Examples:
        >>> segmenter = segmentation.Segmenter(models.SegmentationNet(classes=4))
        >>> segmenter(torch.rand(3, 20, 30)).mask.shape
        torch.Size([20, 30])
    """

    class_count: int | None = None  # Known once the net has run.

    def __init__(
        self,
        trained: Trained | Module,
        flips: bool = True,
        *,
        tile: int | Literal["auto"] | None = "auto",
        fov_diameter: float | None = None,
        progress: bool = False,
        threshold: float | None = None,
        min_area: int = 0,
        max_hole: int = 0,
        split: bool = False,
        invert: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(trained, Trained):
            trained = Trained(trained)
        self.net = trained.net
        self.settings = trained.settings
        self.flips = flips
        self.tile = tile if tile in (None, "auto") else integer(tile, "tile", 32)
        self.progress = progress
        self.steps = MaskSteps(threshold, min_area, max_hole, split)
        self.invert = invert
        if fov_diameter is not None:
            if getattr(self.settings.framing, "diameter", None) is None:
                raise ValueError("a diameter is for fundus nets, but this one scales no picture")
            self._reframe(fov_diameter=fov_diameter)
        self.eval()

    def _reframe(self, **fields: Any) -> None:
        framing = self.settings.framing
        framing = Framing.named(framing.name, **vars(framing) | fields)
        self.settings = dataclasses.replace(self.settings, framing=framing)

    def _views(self) -> list[View]:
        if not self.flips:
            return [()]
        if self.settings.upright:
            return [(), (-1,)]
        if self.settings.framing.quick:
            return [(), (-2, -1)]
        return [(), (-2,), (-1,), (-2, -1)]

    def _tile_side(self) -> int | None:
        if self.tile != "auto":
            return self.tile
        return None if normalises_each_picture(self.net) else TILE

    def _predict(self, image: Tensor, side: int | None) -> tuple[Tensor, Tensor | None]:
        """The score of a framed picture, and its class numbers if there are more than two."""
        size = image.shape[1:]
        views = self._views()
        net = folded(self.net) if size.numel() * len(views) >= _FOLDED_FROM else self.net
        boxes = cut(net, size, side)
        streams = [_probabilities(net, image, view, boxes) for view in views]
        score = torch.empty(size, dtype=torch.float32, device=image.device)
        numbers = None
        for box in with_progress(boxes, "tiles", self.progress and len(boxes) > 1):
            found, joins = zip(*map(next, streams), strict=True)
            if not all(joins):
                if self.tile == "auto":
                    return self._predict(image, None)
                warnings.warn(_SEAMS_MAY_SHOW, stacklevel=1)
            total = functools.reduce(torch.add, found)
            if not total.sum().isfinite():
                raise ValueError("the net's output holds NaN")
            self.class_count = max(len(total), 2)
            if len(total) == 1:
                score[box] = total[0] / len(views)
                continue
            if numbers is None:
                numbers = torch.empty_like(score, dtype=torch.int64)
            score[box], numbers[box] = (total / len(views)).max(0)
        return score, numbers

    def _segment(self, picture: Tensor, region: Tensor) -> Segmentation:
        framing = self.settings.framing
        frame = framing.frame(region).zoomed(self.settings.zoom)
        if self.invert is None:
            picture = framing.toned(picture, region)
        image = frame.prepare(negative(picture) if self.invert else picture, region)
        in_bfloat16 = framing.quick and cpu_has_bfloat16()
        with torch.autocast("cpu") if in_bfloat16 else contextlib.nullcontext():
            score, numbers = self._predict(image, self._tile_side())
        outside = ~region
        score = frame.leave(score, region.shape).clamp_(0, 1).masked_fill_(outside, 0)
        if numbers is None:
            mask = framing.mask(score, region, self.settings.threshold)
        else:
            mask = frame.leave(numbers, region.shape).masked_fill_(outside, 0)
        return Segmentation(score, self.steps(mask, region, score))

    @torch.no_grad()
    def forward(self, image: Tensor, region: Tensor | None = None) -> Segmentation:
        pairs = with_regions(image, region, self.settings.framing.region_of)
        results = [self._segment(picture, counted) for picture, counted in pairs]
        scores = stack_like(image, [result.score for result in results])
        masks = stack_like(image, [result.mask for result in results])
        return Segmentation(scores, masks)
