"""Bring an older config up to date. Nothing else knows its spellings."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

import lmm_torch

from .. import data
from .._io.files import FileError

# Format 1 took this framing if it named none.
RECOGNISED = "auto"
_PICTURES_LOOKED_AT = 5
_SHIPPED_NETS = {
    "net": "drive",
    "vessel_net": "drive",
    "fundus_net": "fundus",
    "morphological_net": "morphological",
}
_OLD_UNET = "lmm_torch.models._morphological_unet.MorphologicalUNet"
_CLASS_PATHS = {
    "lmm_torch.models.MorphologicalUNet": _OLD_UNET,
    "MorphologicalUNet": _OLD_UNET,
    "lmm_torch.data.FundusDataset": "lmm_torch.data.SegmentationDataset",
    "lmm_torch.models.InvariantFront": "lmm_torch.light.InvariantFront",
    "lmm_torch.models.InvariantStem": "lmm_torch.light.InvariantStem",
    "lmm_torch.models.Relight": "lmm_torch.light.Relight",
}
# Keys of ``data`` that have become arguments of its parts.
_PARTS = {
    "sampler": ("lmm_torch.training.PatchSampler", {"warp": "warp", "focus": "focus"}),
    "transform": (
        "lmm_torch.data.transforms.Augmentation",
        {"camera": "camera", "lighting": "lighting", "faults": "faults", "blots": "spots"},
    ),
}


def follow_moved_classes(section: Any) -> Any:
    """In a config of any format. A class is named by ``class_path``, or by a bare string."""
    if isinstance(section, list):
        return [follow_moved_classes(part) for part in section]
    if isinstance(section, dict):
        return {key: follow_moved_classes(part) for key, part in section.items()}
    return _CLASS_PATHS.get(section, section) if isinstance(section, str) else section


def _migrate_classes(section: Any) -> None:
    if isinstance(section, list):
        for part in section:
            _migrate_classes(part)
    if not isinstance(section, dict):
        return
    class_path = str(section.get("class_path", "lmm_torch."))
    arguments = section.get("init_args")
    if class_path.startswith("lmm_torch.") and isinstance(arguments, dict):
        arguments.pop("least_cover", None)
        light = arguments.pop("light", None)
        if light is not None:
            arguments["pointwise"] = light
    _migrate_classes(list(section.values()))


def _migrate_data(section: dict[str, Any], path: str) -> None:
    diameter = section.pop("diameter", "unset")
    if diameter in (None, RECOGNISED):
        section["framing"] = diameter
    elif diameter != "unset":
        arguments = {"diameter": diameter}
        section["framing"] = {
            "class_path": "lmm_torch.vessels.FundusFraming",
            "init_args": arguments,
        }
    for key, (class_path, names) in _PARTS.items():
        arguments = {new: section.pop(old, None) for old, new in names.items()}
        arguments = {name: value for name, value in arguments.items() if value is not None}
        if not arguments:
            continue
        part = section.get(key) or {"class_path": class_path}
        if not isinstance(part, dict):
            raise FileError(path, f"{', '.join(arguments)} must go in the init_args of its {key}")
        section[key] = part | {"init_args": part.get("init_args", {}) | arguments}


def migrate(config: dict[str, Any], path: str) -> None:
    _migrate_classes(config)
    if isinstance(config.get("data"), dict):
        _migrate_data(config["data"], path)
    if str(config.get("finetune")) in _SHIPPED_NETS:
        config["finetune"] = _SHIPPED_NETS[config["finetune"]]


def _some_pictures(root: str, layout: str | None, are_images: bool) -> Iterator[Tensor]:
    if are_images:
        paths = data.list_images(root)
    else:
        paths = data.open_dataset(root, "train", layout=layout).images
    for path in paths[:: math.ceil(len(paths) / _PICTURES_LOOKED_AT) or 1]:
        with contextlib.suppress(FileError):
            yield data.read_image(path)


def _shows_eyes(root: str, layout: str | None, are_images: bool) -> bool:
    if root == "synthetic":
        return True
    pictures = _some_pictures(root, layout, are_images)
    votes = [len(image) in (1, 3) and lmm_torch.vessels.may_be_retina(image) for image in pictures]
    return 2 * sum(votes) > len(votes)


def recognised_framing(section: Any, is_fine_tuning: bool) -> Any:
    """What ``framing: auto`` stood for, given the parsed ``data`` of a config."""
    roots = section.root or section.images or []
    roots = roots if isinstance(roots, list) else [roots]
    if is_fine_tuning or not roots:
        return "inherit"
    if all(_shows_eyes(root, section.layout, not section.root) for root in roots):
        return {"class_path": "lmm_torch.vessels.FundusFraming"}
    return None
