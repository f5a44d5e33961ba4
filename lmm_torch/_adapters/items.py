"""Read an item of anyone's dataset."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from torch import Tensor

from .._checks.arguments import check_tensor
from .._operands.images import plain


class Item(NamedTuple):
    image: Tensor
    label: Tensor | None
    fov: Tensor | None


def _tensor(value: Any) -> Tensor | None:
    if value is None or isinstance(value, Tensor):
        return value if value is None else plain(value)
    return torch.from_numpy(np.array(value))


def unpack_item(item: Any) -> Item:
    """An image alone, ``(image, label)``, or ``(image, {"label": ..., "fov": ...})``."""
    target: Any = None
    if isinstance(item, Mapping) and "image" in item:
        item = item["image"], item
    if isinstance(item, (tuple, list)):
        item, target = item[0], item[1] if len(item) > 1 else None
    if isinstance(item, PIL.Image.Image):
        pixels = np.array(item if item.mode == "L" else item.convert("RGB"))
        item = torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1)
    check_tensor(item, "each image")
    if item.dim() not in (3, 4):
        raise ValueError(f"each image must be (C, H, W), got {tuple(item.shape)}")
    if not isinstance(target, Mapping):
        target = {"label": None if isinstance(target, str) else target}
    return Item(plain(item), _tensor(target.get("label")), _tensor(target.get("fov")))
