"""Run anyone's augmentations on an example."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torchvision import tv_tensors

from .._adapters.items import class_numbers, unpack_item
from .._operands.images import intensities
from ..data import Classes
from ._examples import Example
from ._targets import Target

# Bicubic resizing overshoots by less than this.
_OVERSHOOT = 0.3


def without_normalize(transform: Any) -> Any:
    """Validation and ``segment`` would not normalise, so the net would meet other numbers there."""
    steps = getattr(transform, "transforms", None)
    if type(transform).__name__ == "Normalize":
        warnings.warn(
            "Normalize is left out of the transform: a net gets images in [0, 1], in training as "
            "in use. If it needs other numbers, make Normalize its first layer",
            stacklevel=1,
        )
        return None
    if isinstance(steps, list):
        transform = copy.copy(transform)
        transform.transforms = [s for s in map(without_normalize, steps) if s is not None]
    return transform


def _is_albumentations(transform: Any) -> bool:
    return any(kind.__module__.startswith("albumentations") for kind in type(transform).__mro__)


def transformed(
    example: Example, transform: Callable[..., Any], classes: Classes, as_bytes: bool
) -> Example:
    """The transform gets the image and one mask, in which what does not count is 255."""
    image = example.image
    label = example.target.numbers(classes.ignore_index)
    # Some transforms take nothing but bytes, so a patch of such a picture becomes bytes again.
    if image.dtype != torch.uint8:
        image = intensities(image).float()
        image = (image * 255).round().byte() if as_bytes else image
    if _is_albumentations(transform):
        if hasattr(transform, "set_random_seed"):
            transform.set_random_seed(int(torch.randint(2**31, ())))
        pixels = image.permute(1, 2, 0).contiguous().numpy().copy()
        mask = label.to(torch.uint8 if classes.ignore_index == 255 else torch.uint16).numpy()
        result = transform(image=pixels, mask=mask)
    else:
        result = transform(tv_tensors.Image(image.clone()), tv_tensors.Mask(label))
    image, changed, _ = unpack_item(result)
    if changed is None or changed.shape != image.shape[1:]:
        raise ValueError("transform must return the image and its mask, at one size")
    if image.is_floating_point():
        if not -_OVERSHOOT <= image.min() <= image.max() <= 1 + _OVERSHOOT:
            raise ValueError(
                f"transform gave an image from {image.min():.3g} to {image.max():.3g}, but floats "
                "must lie in [0, 1]; pass scale=True to ToDtype, and normalise in the net"
            )
        image = image.clamp(0, 1)
    label = class_numbers(changed)
    known = (label >= 0) & (label < len(classes))
    return Example(image, Target.of(label, known))
