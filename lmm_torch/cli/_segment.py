"""``lmm-torch segment``."""

from argparse import Namespace

import torch
from torch import Tensor
from torch.nn import Module

from .. import lip, models, vessels
from ._batch import process

_VESSEL_COLOUR = (0, 255, 128)


def segmenter_for(model: str) -> Module:
    if model == "probe":
        return vessels.ProbeSegmenter()
    return vessels.NetSegmenter(None if model == "net" else models.load(model))


def takes_whole_pictures(segmenter: Module) -> bool:
    """Whether it was trained on pictures that have no field of view to estimate."""
    return isinstance(segmenter, vessels.NetSegmenter) and segmenter.diameter is None


def _overlay(image: Tensor, mask: Tensor) -> Tensor:
    picture = image if image.dtype == torch.uint8 else lip.to_image(lip.from_image(image))
    return torch.where(
        mask, torch.tensor(_VESSEL_COLOUR, dtype=torch.uint8)[:, None, None], picture
    )


def run(arguments: Namespace) -> int:
    segmenter = segmenter_for(arguments.model)
    whole = arguments.mask is None and takes_whole_pictures(segmenter)

    def segment(image: Tensor, fov: Tensor) -> dict[str, Tensor]:
        result = segmenter(image, None if whole else fov)
        return {
            "_mask.png": result.mask,
            "_score.png": (result.score * 65535).round().to(torch.uint16),
            "_overlay.png": _overlay(image, result.mask),
        }

    return process(arguments, segment)
