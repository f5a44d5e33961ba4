"""Read an item of anyone's dataset."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from torch import Tensor

from .._checks import check_tensor
from .._public import plain


class Item(NamedTuple):
    image: Tensor
    label: Tensor | None
    region: Tensor | None


def _tensor(value: Any) -> Tensor | None:
    if value is None or isinstance(value, Tensor):
        return value if value is None else plain(value)
    return torch.from_numpy(np.array(value))


def as_image(given: Any) -> Tensor:
    """Pillow, NumPy and albumentations keep the channels last."""
    if isinstance(given, PIL.Image.Image):
        given = np.array(given if given.mode in ("L", "I;16", "F") else given.convert("RGB"))
    if isinstance(given, np.ndarray):
        is_planar = given.ndim == 3 and given.shape[0] <= 4 < given.shape[2]
        given = torch.from_numpy(np.atleast_3d(given).copy()).movedim(0 if is_planar else 2, 0)
    check_tensor(given, "each image")
    if given.dim() not in (3, 4):
        raise ValueError(f"each image must be (C, H, W), got {tuple(given.shape)}")
    return plain(given)


def unpack_item(item: Any) -> Item:
    """An image alone, ``(image, label)``, or ``(image, {"label": ..., "fov": ...})``."""
    target: Any = None
    if isinstance(item, Mapping) and "image" in item:
        item = item["image"], item
    if isinstance(item, (tuple, list)):
        item, target = item[0], item[1] if len(item) > 1 else None
    if not isinstance(target, Mapping):
        target = {"label": None if isinstance(target, str) else target}
    image = as_image(item)
    label = _tensor(target.get("label", target.get("mask")))
    if label is not None and label.dim() == image.dim() and label.shape[-3] == 1:
        label = label.squeeze(-3)
    return Item(image, label, _tensor(target.get("fov")))


def class_numbers(label: Tensor) -> Tensor:
    if label.is_floating_point() and (label != label.round()).any():
        raise ValueError(
            "a label holds fractions, but must hold class numbers; ToTensor divides them by 255, "
            "and smooth resizing blends them"
        )
    return label.long()
