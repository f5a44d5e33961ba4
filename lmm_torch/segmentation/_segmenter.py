"""Apply a trained net to pictures of any size."""

import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from tqdm import tqdm

from .._adapters.logits import Net, logits_of, place_of
from .._checks.arguments import check_diameter, integer
from .._field.area_rule import fill_thin_holes, lowest_fraction
from .._field.batches import stack_like, with_fovs
from .._field.circle import fit_circle
from .._field.framing import frame_of, prepare
from .._operands.images import intensities
from ..models import Trained
from ._folding import folded
from ._tiles import Tile, WholePicturePools, cut, tile_for

TILE = 1024
# From this many pixels on, folding a net saves more time than it takes.
_FOLDED_FROM = 500_000
# As for the fixed probe, whose smallest piece is half a width across.
_PIECES_PER_DIAMETER = 100


class Segmentation(NamedTuple):
    """Maps of shape ``(H, W)``, or ``(N, H, W)`` for a batch. Both are 0 outside a field of view.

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
) -> tuple[Tensor, Tensor | None]:
    """The score, and the class numbers if there are more than two."""
    size = image.shape[1:]
    net = folded(net) if size.numel() * len(views) >= _FOLDED_FROM else net
    boxes = cut(net, size, side)
    tiles = [[tile_for(net, box, size, flipped) for box in boxes] for flipped in views]
    runs = [functools.partial(_probabilities, net, image, flipped) for flipped in views]
    pools = [WholePicturePools(net, *each) for each in zip(tiles, views, runs, strict=True)]
    score, classes = torch.empty(size, dtype=torch.float32, device=image.device), None
    quiet = not progress or len(boxes) == 1
    for n, box in enumerate(tqdm(boxes, "tiles", leave=False, file=sys.stderr, disable=quiet)):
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
    return score, classes


def _as_trained(given: Module | tuple[Any, ...]) -> Trained:
    return Trained(*given) if isinstance(given, tuple) else Trained(given)


class Segmenter(Module):
    """Applies a trained net to pictures of any size, and returns results at that size.

    A net that was trained on fundus photographs has each field of view scaled to its diameter. Any
    other sees pictures as they are. Large ones go tile by tile, with no seams.

    Shapes: ``forward(image, fov=None)`` takes ``(C, H, W)`` or ``(N, C, H, W)``, uint8, uint16 or
    float in ``[0, 1]``, and perhaps a bool ``(H, W)`` or ``(N, H, W)`` field of view. It returns a
    ``Segmentation`` on the image's device, wherever the net is.

    Args:
        trained: from ``models.load`` or ``models.shipped``; or a module that returns logits.
        flips: average over the four mirror images, or two for a net of upright pictures.
        tile: the side of a tile in pixels, or None to take every picture whole.
        fov_diameter: for crops and wide-field pictures: how many of their pixels a usual field of
            view would span. By default it is the diameter of their own.
        progress: show a bar for a picture of several tiles.

    Examples:
        >>> segmenter = segmentation.Segmenter(models.SegmentationNet(classes=4))
        >>> segmenter(torch.rand(3, 20, 30)).mask.shape
        torch.Size([20, 30])
    """

    # What a segmenter that was pickled whole by the first release lacks.
    upright, progress = False, False
    tile: int | None = TILE
    fov_diameter: float | None = None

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
        trained = trained if isinstance(trained, Trained) else _as_trained(trained)
        self.net, self.threshold, self.diameter, self.area = trained
        self.classes, self.upright, self.flips = trained.classes, trained.upright, flips
        self.tile, self.progress = None if tile is None else integer(tile, "tile", 32), progress
        check_diameter(fov_diameter)
        if fov_diameter is not None and self.diameter is None:
            raise ValueError("a diameter is for fundus nets; this net takes pictures at their size")
        self.fov_diameter = fov_diameter
        self.eval()

    def _views(self) -> list[tuple[int, ...]]:
        if not self.flips:
            return [()]
        return [(), (-1,)] if self.upright else [(), (-2,), (-1,), (-2, -1)]

    def _mask(self, score: Tensor, fov: Tensor) -> Tensor:
        if self.area is None:
            return score > self.threshold
        piece_side = (self.fov_diameter or 2 * fit_circle(fov).radius) / _PIECES_PER_DIAMETER
        return fill_thin_holes(lowest_fraction(-score, fov, self.area, piece_side), fov)

    def _segment(self, picture: Tensor, fov: Tensor) -> Segmentation:
        frame = frame_of(fov, self.diameter, self.fov_diameter)
        image = prepare(picture, fov, frame)
        score, classes = _predict(self.net, image, self._views(), self.tile, self.progress)
        outside = ~fov
        score = frame.leave(score, fov.shape).clamp_(0, 1).masked_fill_(outside, 0)
        if classes is None:
            return Segmentation(score, self._mask(score, fov))
        return Segmentation(score, frame.leave(classes, fov.shape).masked_fill_(outside, 0))

    @torch.no_grad()
    def forward(self, image: Tensor, fov: Tensor | None = None) -> Segmentation:
        if fov is None and self.diameter is None:
            fov = torch.ones(image.shape[-2:], dtype=torch.bool)
        results = [self._segment(*pair) for pair in with_fovs(image, fov)]
        return Segmentation(*(stack_like(image, list(m)) for m in zip(*results, strict=True)))
