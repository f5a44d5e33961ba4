"""The dataset that a command was asked to score on."""

from argparse import Namespace
from typing import Any

from .. import data
from .._io.images import ModelBits
from .._io.names import Missing
from .._io.terminal import say
from ..data._datasets import ReadingOptions
from ..models import Settings
from ._flags import reading_of


def options_of(arguments: Namespace, settings: Settings | None = None) -> dict[str, Any]:
    """Labels are read as they were in the model's training, unless flags say otherwise."""
    classes = arguments.classes
    if classes is not None and len(classes) == 1:
        classes = classes[0]
    if classes is None and settings and not (arguments.invert_labels or arguments.instances):
        classes = settings.classes
    flags = {name: value for name, value in vars(arguments).items() if value not in (None, False)}
    options = {name: flags[name] for name in ReadingOptions.__annotations__ if name in flags}
    options |= reading_of(arguments, settings)
    if settings and not arguments.bits:
        options["bits"] = ModelBits(settings.bits)
    return options | {"classes": classes, "invert": arguments.invert_labels}


def open_set(arguments: Namespace, settings: Settings | None = None) -> data.SegmentationDataset:
    """Its test split, or its validation split if that alone has labels."""
    root = arguments.root
    options = options_of(arguments, settings) | {"masks": arguments.mask}
    if arguments.labels is not None:
        return data.PlainFolder(root, labels=arguments.labels, **options)
    splits = data.find_splits(root, arguments.layout)
    split = "val" if "val" in splits and "test" not in splits else "test"
    try:
        dataset = data.open_dataset(root, split, layout=arguments.layout, **options)
        if "val" in splits and not dataset.labels:
            raise Missing(dataset.root, "it has no labels")
    except Missing as error:
        if "val" not in splits or split == "val":
            raise
        say(f"{error}, so the validation split is scored.")
        split = "val"
        dataset = data.open_dataset(root, split, layout=arguments.layout, **options)
    if splits:
        place = split if splits[split] == root else splits[split]
        say(f"Split: {place}")
    return dataset
