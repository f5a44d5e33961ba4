"""``lmm-torch inspect``."""

import warnings
from argparse import Namespace

from .. import data
from .._io.figures import encode_figure
from .._io.files import Results, prepare_folder
from .._io.terminal import say
from ._config import import_training
from ._sets import options_of

# As in the recipes.
_HELD_OUT = 0.1


def _splits(arguments: Namespace) -> str:
    counts = []
    for split in data.find_splits(arguments.root, arguments.layout):
        try:
            with warnings.catch_warnings(action="ignore"):
                dataset = data.open_dataset(arguments.root, split, layout=arguments.layout)
            counts.append(f"{split} ({len(dataset)} images)")
        except data.FileError as error:
            counts.append(f"{split} (does not open: {error.cause})")
    return ", ".join(counts) or "none"


def run(arguments: Namespace) -> int:
    import_training()
    from ..training import SegmentationData

    root = str(arguments.root)
    where = options_of(arguments)
    if arguments.labels:
        where |= {"images": root, "labels": str(arguments.labels), "masks": arguments.mask}
    elif arguments.mask:
        raise ValueError("fit takes masks only from a set's masks/, or beside --labels")
    else:
        where |= {"root": root, "layout": arguments.layout}
    say(f"Splits:     {_splits(arguments)}", out=True)
    module = SegmentationData(**where, framing=None, validation_images=_HELD_OUT, memory=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            module.setup("fit")
        except ValueError:
            for each in caught:
                say(f"Warning:    {each.message}", out=True)
            raise
    lines = [line for line in module.summary().splitlines() if not line.startswith("Memory")]
    doubts = dict.fromkeys(f"Warning:    {each.message}" for each in caught)
    lines += doubts or ["Warnings:   none"]
    say(*lines, out=True)
    sheet = arguments.out / "samples.png"
    prepare_folder(arguments.out)
    # In the root, a file of that name is one of the pictures.
    inputs = [sheet] if arguments.out.samefile(root) else []
    results = Results(inputs, arguments.overwrite)
    sheet = results.write_beside(sheet, encode_figure(module.sample_sheet()))
    say(f"Samples:    {sheet}", out=True)
    return 0
