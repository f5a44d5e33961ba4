"""Vessel segmentation by a trained net."""

from typing import Any

from ..models import Trained, shipped
from ..segmentation import Segmenter


class NetSegmenter(Segmenter):
    """A ``segmentation.Segmenter`` whose net is by default ``models.shipped()``.

    It scales the field of view to the diameter that the net was trained on, and returns results at
    the input's size. With ``flips`` it averages over mirror images.

    Shapes: as for ``Segmenter``, whose region is here the field of view.

    Examples:
        >>> image = data.read_image("photo.png")
        >>> vessels.NetSegmenter(flips=False)(image).mask.shape
        torch.Size([200, 200])
    """

    def __init__(self, trained: Trained | None = None, flips: bool = True, **options: Any) -> None:
        super().__init__(trained or shipped(), flips, **options)
