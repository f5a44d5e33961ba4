"""Run anyone's augmentations on an example."""

import copy
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from .._adapters.items import class_numbers, unpack_item
from .._images import intensities
from ..data import Classes
from ._examples import Example
from ._targets import Target

# Bicubic resizing overshoots by less than this.
_OVERSHOOT = 0.3


def _is_albumentations(transform: Any) -> bool:
    return any(kind.__module__.startswith("albumentations") for kind in type(transform).__mro__)


def _filling_with(ignore_index: int, transform: Any) -> Any:
    """What a rotation or a padding adds would be class 0, unless the user has said otherwise."""
    if _is_albumentations(transform) and getattr(transform, "fill_mask", None) == 0:
        transform = copy.deepcopy(transform)  # A shallow copy would call the original's methods.
        transform.fill_mask = ignore_index
    fill = getattr(transform, "_fill", None)
    if isinstance(transform, v2.Transform) and isinstance(fill, dict):
        transform = copy.copy(transform)
        transform._fill = {tv_tensors.Mask: ignore_index, **fill}
    return transform


def adapted(transform: Any, ignore_index: int) -> Any:
    """A copy of a pipeline that does not normalise, and whose added pixels do not count."""
    if type(transform).__name__ == "Normalize":
        # Validation and ``segment`` would not normalise, so the net would meet other numbers there.
        warnings.warn(
            "Normalize is left out of the transform: a net gets images in [0, 1], in training as "
            "in use. If it needs other numbers, make Normalize its first layer",
            stacklevel=1,
        )
        if _is_albumentations(transform):
            return importlib.import_module("albumentations").NoOp()
        return v2.Identity()
    steps = getattr(transform, "transforms", None)
    if not isinstance(steps, list):
        return _filling_with(ignore_index, transform)
    transform = copy.copy(transform)
    transform.transforms = [adapted(step, ignore_index) for step in steps]
    return transform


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
