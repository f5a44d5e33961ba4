"""Apply a trained net to pictures of any size."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from .._adapters.logits import Net, logits_of, place_of
from .._checks.arguments import integer
from .._io.progress import with_progress
from .._kernels.dispatch.modes import cpu_has_bfloat16
from .._operands.images import intensities, stack_like, with_regions
from .._released import FramingSetting, Setting, take_settings
from ..models import Settings, Trained
from ._folding import folded
from ._tiles import Tile, WholePicturePools, cut, tile_for

TILE = 1024
# From this many pixels on, folding a net saves more time than it takes.
_FOLDED_FROM = 500_000


class Segmentation(NamedTuple):
    """Maps of shape ``(H, W)``, or ``(N, H, W)`` for a batch. Both are 0 where pixels do not count.

    Attributes:
        score: the probability of the foreground; with more than two classes, of the chosen one.
        mask: bool, true on the foreground; with more than two classes, int64 class numbers.
    """

    score: Tensor
    mask: Tensor


def _probabilities(net: Net, image: Tensor, flipped: tuple[int, ...], tile: Tile) -> Tensor:
    device, dtype = place_of(net, image)
    piece = intensities(image[(..., *tile.window)].to(device)).to(dtype)
    logits = logits_of(net, piece[None].flip(flipped))[0].flip(flipped)[(..., *tile.inner)]
    return logits.sigmoid() if len(logits) == 1 else logits.softmax(0)


def _predict(
    net: Net, image: Tensor, views: Sequence[tuple[int, ...]], side: int | None, progress: bool
) -> tuple[Tensor, Tensor | None, int]:
    """The score, the class numbers if there are more than two, and how many there are."""
    size = image.shape[1:]
    net = folded(net) if size.numel() * len(views) >= _FOLDED_FROM else net
    boxes = cut(net, size, side)
    tiles = [[tile_for(net, box, size, flipped) for box in boxes] for flipped in views]
    runs = [functools.partial(_probabilities, net, image, flipped) for flipped in views]
    pools = [WholePicturePools(net, *each) for each in zip(tiles, views, runs, strict=True)]
    score, classes = torch.empty(size, dtype=torch.float32, device=image.device), None
    for n, box in enumerate(with_progress(boxes, "tiles", progress and len(boxes) > 1)):
        total = torch.zeros((), dtype=torch.float32)
        for view, run in enumerate(runs):
            with pools[view].applied():
                total = total + run(tiles[view][n])
        if not total.sum().isfinite():
            raise ValueError("the net's output holds NaN")
        if len(total) == 1:
            score[box] = total[0] / len(views)
        else:
            classes = score.new_empty(size, dtype=torch.int64) if classes is None else classes
            score[box], classes[box] = (total / len(views)).max(0)
    return score, classes, max(len(total), 2)


class Segmenter(Module):
    """Applies a trained net to pictures of any size, and returns results at that size.

    The model's ``Framing`` decides what the net sees. Large pictures go in tiles, with no seams.

    Shapes: ``forward(image, fov=None)`` takes ``(C, H, W)`` or ``(N, C, H, W)``, uint8, uint16 or
    float in ``[0, 1]``, and perhaps a bool ``(H, W)`` or ``(N, H, W)`` of the pixels that count. It
    returns a ``Segmentation`` on the image's device, wherever the net is.

    Args:
        trained: from ``models.load`` or ``models.shipped``; or a module that returns logits.
        flips: average over mirror images: four, or two if the model's pictures are upright or its
            framing is ``quick``.
        tile: the side of a tile in pixels, or None to take every picture whole.
        fov_diameter: as in ``vessels.FundusFraming``.
        progress: show a bar for a picture of several tiles.

    Examples:
        >>> segmenter = segmentation.Segmenter(models.SegmentationNet(classes=4))
        >>> segmenter(torch.rand(3, 20, 30)).mask.shape
        torch.Size([20, 30])
    """

    class_count: int | None = None  # Known once the net has run.
    threshold = Setting()
    framing = Setting()
    classes = Setting()
    upright = Setting()
    reading = Setting()
    diameter = FramingSetting()
    area = FramingSetting()
    fov_diameter = FramingSetting()

    def __init__(
        self,
        trained: Trained | Module,
        flips: bool = True,
        *,
        tile: int | None = TILE,
        fov_diameter: float | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(trained, Trained):
            trained = Trained(*trained) if isinstance(trained, tuple) else Trained(trained)
        self.net = trained.net
        self.settings = trained.settings
        self.flips = flips
        self.tile = None if tile is None else integer(tile, "tile", 32)
        self.progress = progress
        if fov_diameter is not None:
            self.fov_diameter = fov_diameter
        self.eval()

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = take_settings(state, Settings())
        super().__setstate__({"progress": False, "tile": TILE, **state, "settings": settings})

    def _views(self) -> list[tuple[int, ...]]:
        if not self.flips:
            return [()]
        if self.settings.upright:
            return [(), (-1,)]
        return [(), (-2, -1)] if self.settings.framing.quick else [(), (-2,), (-1,), (-2, -1)]

    def _segment(self, picture: Tensor, region: Tensor) -> Segmentation:
        frame, outside = self.settings.framing.frame(region), ~region
        image = frame.prepare(picture, region)
        is_coarse = self.settings.framing.quick and cpu_has_bfloat16()
        with torch.autocast("cpu") if is_coarse else contextlib.nullcontext():
            found = _predict(self.net, image, self._views(), self.tile, self.progress)
        score, classes, self.class_count = found
        score = frame.leave(score, region.shape).clamp_(0, 1).masked_fill_(outside, 0)
        if classes is None:
            return Segmentation(
                score, self.settings.framing.mask(score, region, self.settings.threshold)
            )
        return Segmentation(score, frame.leave(classes, region.shape).masked_fill_(outside, 0))

    @torch.no_grad()
    def forward(self, image: Tensor, fov: Tensor | None = None) -> Segmentation:
        pairs = with_regions(image, fov, self.settings.framing.region_of)
        results = zip(*(self._segment(*pair) for pair in pairs), strict=True)
        return Segmentation(*(stack_like(image, list(maps)) for maps in results))
