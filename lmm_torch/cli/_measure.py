"""``lmm-torch measure``."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import data, labels
from .._io.classes import Classes, asked_classes
from .._io.files import FileError, Results, prepare_folder
from .._io.grids import Grid, check_same_grid
from .._io.images import encode_image
from .._io.label_maps import classes_of_maps, open_map
from .._io.names import Missing, PairedFiles, list_maps, without_other_results
from .._io.pixel_size import PixelSize, declared_pixel_size
from .._io.progress import with_progress
from .._io.volumes import is_volume, read_volume
from ..segmentation._cleaning import MaskSteps
from ._batch import collect, unique_stems
from ._faults import Faults
from ._flags import reading_of
from ._measured import measured, own_values
from ._measurements import Tables
from ._overlays import as_seen, overlays_of
from ._sets import options_of


class _Read(NamedTuple):
    """``image`` is to draw on, and ``values`` are the picture's own, if there is one."""

    numbers: Tensor
    region: Tensor
    image: Tensor
    values: Tensor | None
    axes: str
    declared: PixelSize | None
    # Takes the mask of the objects, and gives their numbers in the label.
    ids: Callable[[Tensor], Tensor]


class _Labelled(NamedTuple):
    path: Path
    label: Path
    classes: Classes
    read: Callable[[], _Read]


def _is_a_set(path: Path) -> bool:
    if not path.is_dir():
        return False
    return not list_maps(path) or data.LabelMe.recognises(path) or data.COCO.recognises(path)


def _read_item(dataset: data.SegmentationDataset, index: int, label: Path) -> _Read:
    path = dataset.images[index]
    image, numbers, region = dataset.read(index, False)
    declared = declared_pixel_size(path) or declared_pixel_size(label)

    def ids(is_object: Tensor) -> Tensor:
        return dataset.read_objects(index, numbers.shape) * is_object

    return _Read(numbers, region, image, own_values(path), "yx", declared, ids)


def _of_a_set(root: Path, arguments: Namespace) -> Iterator[_Labelled]:
    for split in data.find_splits(root) or ["test"]:
        dataset = data.open_dataset(root, split, **options_of(arguments))
        for index, path in enumerate(dataset.images):
            label = dataset.files_of(index)[:2][-1]
            yield _Labelled(
                path, label, dataset.classes, partial(_read_item, dataset, index, label)
            )


def _as_picture(volume: Tensor, axes: str) -> Tensor:
    seen = as_seen(volume.float().nan_to_num(0, 0, 0), axes)[None]
    return (seen - seen.min()) / (seen.max() - seen.min()).clamp(min=1e-30)


def _read_files(picture: Path | None, path: Path, classes: Classes, arguments: Namespace) -> _Read:
    if picture is None and arguments.images is not None:
        raise FileError(path, f"its picture is missing from {arguments.images}")
    label = open_map(path)
    axes = label.grid.axes
    numbers = torch.from_numpy(label.numbers(classes))
    if picture is None:
        values, declared = None, None
        image = torch.full((1, *numbers.shape[-2:]), 128, dtype=torch.uint8)
        image = image if axes == "yx" else _as_picture(numbers != 0, axes) / 2
    elif is_volume(picture):
        voxels, grid = read_volume(picture)
        check_same_grid(picture, grid, label.grid, "its label")
        values, declared = torch.from_numpy(voxels.astype(np.float32))[None], grid.size
        image = _as_picture(values[0], axes)
    else:
        image = data.read_image(picture, arguments.bits, **reading_of(arguments))
        check_same_grid(picture, Grid(tuple(image.shape[1:]), "yx", None), label.grid, "its label")
        values, declared = own_values(picture), declared_pixel_size(picture)

    def ids(is_object: Tensor) -> Tensor:
        return torch.from_numpy(label.ids(is_object.numpy()))

    region = torch.ones_like(numbers, dtype=torch.bool)
    return _Read(numbers, region, image, values, axes, declared or label.grid.size, ids)


def _of_files(paths: list[Path], arguments: Namespace, faults: Faults) -> Iterator[_Labelled]:
    asked = asked_classes(options_of(arguments)["classes"], arguments.instances)
    classes = classes_of_maps(paths, asked, arguments.ignore, arguments.invert_labels)
    pictures: dict[Path, Path] = {}
    if arguments.images is not None:
        labels = PairedFiles(paths[0].parent, "label", paths)
        for picture in collect([arguments.images], faults, list_maps):
            with contextlib.suppress(Missing):
                pictures[labels.find(picture)] = picture
    for label in paths:
        own = pictures.get(label)
        read = partial(_read_files, own, label, classes, arguments)
        yield _Labelled(own or label, label, classes, read)


def _instances(ids: Tensor, cleaned: Tensor, min_area: int) -> Tensor:
    """Objects that touch stay apart, and a hole that was filled takes the nearest one's number."""
    if (cleaned & (ids == 0)).any():
        ids = labels.fill_nearest(ids, dims=ids.dim())
    return labels.remove_small(ids * cleaned, min_area, dims=ids.dim())


def _add(item: _Labelled, stem: str, tables: Tables, arguments: Namespace) -> None:
    read = item.read()
    size = tables.size_to_use(read.declared)
    region = read.region & (read.numbers != item.classes.ignore_index)
    given = read.numbers * region
    given = given.bool() if len(item.classes) == 2 else given
    steps = MaskSteps(None, arguments.min_area, arguments.max_hole, arguments.split)
    mask = steps(given, region, spacing=size.along(read.axes))
    if arguments.instances:
        mask = _instances(read.ids(given), mask, arguments.min_area)
    found = measured(mask, region, read.values, read.axes, size, tables.prune, arguments.instances)
    files = {}
    for ending, picture in overlays_of(read.image, found, region, item.classes.palette).items():
        target = arguments.out / (stem + ending)
        files[target] = encode_image(picture, target)
    tables.add(item.path, found, item.classes.titles, files)


def run(arguments: Namespace) -> int:
    faults = Faults()
    roots = list(filter(_is_a_set, arguments.inputs))
    items = [item for root in roots for item in _of_a_set(root, arguments)]
    files = collect([path for path in arguments.inputs if path not in roots], faults, list_maps)
    files = without_other_results(files)
    if files:
        items += _of_files(files, arguments, faults)
    if not items:
        return faults.finish()
    stems = unique_stems([item.path for item in items])
    results = Results([*stems, *(item.label for item in items)], arguments.overwrite)
    tables = Tables(arguments, results, list(stems), any(map(is_volume, files)))
    prepare_folder(arguments.out)
    with tables:
        for item in with_progress(items, "measure"):
            with faults.guard(item.path):
                _add(item, stems[item.path], tables, arguments)
    return faults.finish()
