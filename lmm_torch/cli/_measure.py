"""``lmm-torch measure``."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .. import data, labels
from .._io.classes import Classes, asked_classes
from .._io.files import FileError, Results, prepare_folder
from .._io.images import encode_image
from .._io.label_file import object_ids
from .._io.names import Missing, PairedFiles, without_other_results
from .._io.progress import with_progress
from ..segmentation import measure, number_objects
from ..segmentation._cleaning import MaskSteps
from ._batch import collect, unique_stems
from ._faults import Faults
from ._flags import reading_of
from ._measurements import Objects, Tables
from ._overlays import numbered_overlay
from ._sets import options_of


class _Labelled(NamedTuple):
    """``read`` gives the picture, the class numbers and the region."""

    path: Path
    label: Path
    classes: Classes
    read: Callable[[], tuple[Tensor, Tensor, Tensor]]


def _is_a_set(path: Path) -> bool:
    if not path.is_dir():
        return False
    return not data.list_images(path) or data.LabelMe.recognises(path) or data.COCO.recognises(path)


def _of_a_set(root: Path, arguments: Namespace) -> Iterator[_Labelled]:
    for split in data.find_splits(root) or ["test"]:
        dataset = data.open_dataset(root, split, **options_of(arguments))
        for index, path in enumerate(dataset.images):
            label = dataset.files_of(index)[:2][-1]
            read = partial(dataset.read, index, False)
            yield _Labelled(path, label, dataset.classes, read)


def _of_files(paths: list[Path], arguments: Namespace, faults: Faults) -> Iterator[_Labelled]:
    options = options_of(arguments)
    asked = asked_classes(options["classes"], arguments.instances)
    classes = data.find_classes(paths, asked, arguments.ignore, arguments.invert_labels)

    def read(picture: Path | None, label: Path) -> tuple[Tensor, Tensor, Tensor]:
        if picture is None and arguments.images is not None:
            raise FileError(label, f"its picture is missing from {arguments.images}")
        if picture is None:
            numbers = data.read_label(label, classes)
            image = torch.full((1, *numbers.shape), 128, dtype=torch.uint8)
        else:
            image = data.read_image(picture, arguments.bits, **reading_of(arguments))
            numbers = data.read_label(label, classes, size=image.shape[1:])
        return image, numbers, torch.ones_like(numbers, dtype=torch.bool)

    pictures: dict[Path, Path] = {}
    if arguments.images is not None:
        labels = PairedFiles(paths[0].parent, "label", paths)
        for picture in collect([arguments.images], faults):
            with contextlib.suppress(Missing):
                pictures[labels.find(picture)] = picture
    for label in paths:
        own = pictures.get(label)
        yield _Labelled(own or label, label, classes, partial(read, own, label))


def _instances(label: Path, given: Tensor, cleaned: Tensor, min_area: int) -> Tensor:
    """Objects that touch stay apart, and a hole that was filled takes the nearest one's number."""
    ids = torch.from_numpy(object_ids(label, given.numpy()))
    if (cleaned & ~given).any():
        ids = labels.fill_nearest(ids)
    return labels.remove_small(ids * cleaned, min_area)


def _add(item: _Labelled, target: Path, tables: Tables, arguments: Namespace) -> None:
    image, numbers, region = item.read()
    region = region & (numbers != item.classes.ignore_index)
    given = numbers * region
    given = given.bool() if len(item.classes) == 2 else given
    steps = MaskSteps(None, arguments.min_area, arguments.max_hole, arguments.split)
    mask = steps(given, region)
    if arguments.instances:
        mask = _instances(item.label, given, mask, arguments.min_area)
    size = tables.pixel_size(item.path, item.label)
    rows = measure(mask, (size.height, size.width), region, instances=arguments.instances)
    found = Objects(rows, range(1, len(rows) + 1), size.unit)
    if arguments.instances:
        ids = [row.class_number for row in rows]
        found = Objects([row._replace(class_number=1) for row in rows], ids, size.unit)
    objects = number_objects(mask, instances=arguments.instances)
    picture = numbered_overlay(image, objects, found, region, item.classes.palette)
    tables.add(item.path, found, item.classes.titles, {target: encode_image(picture, target)})


def run(arguments: Namespace) -> int:
    faults = Faults()
    roots = list(filter(_is_a_set, arguments.inputs))
    items = [item for root in roots for item in _of_a_set(root, arguments)]
    files = without_other_results(collect([p for p in arguments.inputs if p not in roots], faults))
    if files:
        items += _of_files(files, arguments, faults)
    if not items:
        return faults.finish()
    stems = unique_stems([item.path for item in items])
    targets = {path: arguments.out / f"{stem}_overlay.png" for path, stem in stems.items()}
    results = Results([*stems, *(item.label for item in items)], arguments.overwrite)
    tables = Tables(arguments.out, results, list(stems), arguments.pixel_size)
    prepare_folder(arguments.out)
    with tables:
        for item in with_progress(items, "measure"):
            with faults.guard(item.path):
                _add(item, targets[item.path], tables, arguments)
    return faults.finish()
