"""Flags that several commands share."""

import json
import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..models import Settings


def label_values(text: str) -> list[Any]:
    """Such as ``0,38,75``, ``[#000000, '#ff0000']`` or ``[0,[1,2]]``."""
    words = re.sub(r"[^][,\s'\"]+", _as_json, text.replace("'", "").replace('"', ""))
    values = json.loads(f"[{words}]")
    return values[0] if len(values) == 1 and isinstance(values[0], list) else values


def _as_json(word: re.Match[str]) -> str:
    return str(int(word[0])) if word[0].removeprefix("-").isdecimal() else json.dumps(word[0])


def add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading pictures").add_argument
    add(
        "--bits",
        type=int,
        choices=range(8, 17),
        metavar="8..16",
        help="the bits of data in 16-bit files (default: as declared, else the model's or 16)",
    )
    add(
        "--value-range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the values that are black and white, as for floats beyond [0, 1]",
    )
    add("--keep-alpha", action="store_true", help="take an alpha channel as one more band")


def reading_of(arguments: Namespace, settings: "Settings | None" = None) -> dict[str, Any]:
    """Options of ``read_image``: as in the model's training, unless flags say otherwise."""
    reading = {"keep_alpha": False, **settings.reading} if settings else {}
    if arguments.value_range:
        reading["value_range"] = arguments.value_range
    if arguments.keep_alpha:
        reading["keep_alpha"] = True
    return reading


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--device", help="cpu, cuda, cuda:1, mps... (default: a GPU if there is one)"
    )


def add_mask(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="FILE_OR_FOLDER",
        help="the pixels that count: one mask for all images, or a folder of masks named like them "
        f"(default: {default})",
    )


def add_out(parser: ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "--out",
        required=default is None,
        default=default,
        type=Path,
        metavar="DIR",
        help=f"default: {default}" if default else "where results go",
    )
    add_overwrite(parser)


def add_overwrite(parser: ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def add_batch(parser: ArgumentParser, what: str, without_mask: str) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IMAGE_OR_FOLDER", help=what)
    add_out(parser)
    add_mask(parser, without_mask)
    add_reading(parser)


def add_net_config(parser: Any) -> None:
    parser.add_argument(
        "--net-config",
        type=Path,
        metavar="FILE",
        help="for a net of your own class: its run's config.yaml, whose code is then imported",
    )


def add_tidying(parser: Any) -> None:
    add = parser.add_argument
    add(
        "--min-area",
        type=int,
        default=0,
        metavar="PIXELS",
        help="drop connected components smaller than this",
    )
    add("--max-hole", type=int, default=0, metavar="PIXELS", help="fill holes up to this size")
    add("--split", action="store_true", help="separate touching objects at their necks")


def _lengths(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def add_pixel_size(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--pixel-size",
        type=_lengths,
        metavar="X[,Y[,Z]]",
        help="a pixel's side, or one for each axis, in the unit to measure in",
    )


def add_branches(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--branches", action="store_true", help="also write branches.csv and <stem>_branches.png")
    add("--prune", type=float, metavar="LENGTH", help="drop shorter spurs, in the tables' unit")


def add_model(parser: ArgumentParser, default: str, several: bool = False) -> None:
    group = parser.add_argument_group("model")
    add = group.add_argument
    add(
        "--model",
        nargs="+" if several else None,
        metavar="NAME_OR_FILE",
        help="a model.safetensors that fit wrote; or, for retinal vessels, fundus, drive, "
        f"morphological or probe (the paper's) (default: {default})",
    )
    add_net_config(group)
    add("--threshold", type=float, help="the score that marks foreground (default: the model's)")
    add_tidying(group)
    add("--zoom", type=float, help="resize pictures by this for the net (default: the model's)")
    add("--no-flips", action="store_true", help="do not average over mirror images; faster")
    add("--tile", type=int, help="tile side (default: 1024, if the net allows tiles); 0 for none")
    add(
        "--diameter",
        type=float,
        metavar="PIXELS",
        help="for fundus crops and wide-field pictures: how many of their pixels a usual field of "
        "view (about 45 degrees) would span",
    )
    add(
        "--invert",
        action=BooleanOptionalAction,
        help="segment the negative (default: for retinas, if they are grey with bright vessels)",
    )
    add_device(parser)


def add_label_values(parser: ArgumentParser, default: str) -> Callable[..., Any]:
    """Returns what adds a further flag to their group."""
    add = parser.add_argument_group(f"labels (default: {default})").add_argument
    add("--classes", type=label_values, help="their number, or their values with commas between")
    add("--ignore", type=label_values, metavar="VALUES", help="label values that are no class")
    add("--invert-labels", action="store_true", help="for labels drawn in black on white")
    add("--instances", action="store_true", help="make every value but 0 one foreground")
    return add


FURTHER_SCORES = ("by_area", "topology", "objects", "connectivity")


def add_further_scores(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--by-area", action="store_true", help="weigh the surface Dice as Nikolov et al. do")
    add("--topology", action="store_true", help="add clDice, Betti and Betti matching errors")
    add(
        "--objects",
        type=float,
        nargs="?",
        const=0.5,
        metavar="IOU",
        help="add the counts of objects that match at this IoU (0.5), and their scores",
    )
    add(
        "--connectivity",
        choices=("box", "cross"),
        default="box",
        help="of those two: through corners too (default), or through sides alone",
    )


def add_set_options(add: Callable[..., Any]) -> None:
    add("--skip-unlabelled", action="store_true", help="leave out pictures that have no label")
    add(
        "--labels-on",
        choices=("upright", "stored"),
        help="how pictures with an EXIF turn were labelled (default: as the sizes tell)",
    )


def add_labelled_set(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("root", type=Path, metavar="ROOT", help=what)
    add = add_label_values(parser, "found, or as in the model's training")
    add(
        "--labels",
        type=Path,
        metavar="FOLDER",
        help="their folder; ROOT is then that of the images",
    )
    add_set_options(add)
    add("--layout", metavar="NAME", help="voc, coco, yolo, labelme, plain... (default: recognised)")
    add_mask(parser, "the set's own; else estimated for fundus models, and whole for others")
    add_reading(parser)


def add_light(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--like",
        nargs="+",
        type=Path,
        metavar="WELL_LIT",
        help=f"pictures or folders in the light to aim for (default: {default})",
    )
    parser.add_argument(
        "--local",
        action="store_true",
        help="also remove shadows and vignetting; for flat subjects, not for scenes",
    )


# By group, the common flags of fit with their operands and help. Its own parser takes every key
# of a config, and seconds to load.
FIT_FLAGS = {
    "recipe": {
        "--config FILE": "a YAML file, or one of our recipes: pretrained for pictures of any kind; "
        "fine for thin structures and few labels; morphological or general, which download "
        "nothing; fundus or drive for fundus photographs; tiny to try it",
        "--finetune NAME_OR_FILE": "start from a shipped net (fundus, drive) or a model file",
    },
    "data": {
        "--data.root FOLDER": "images/ with labels/ or masks/; a VOC, COCO, YOLO or labelme "
        "export; or another layout of the manual. Several: [A,B]. lmm-torch inspect shows it",
        "--data.images FOLDER": "in place of a root",
        "--data.labels FOLDER": "the labels of those images",
        "--data.val_root FOLDER": "the validation set (default: a val/ in or beside the root, "
        "else some training images)",
        "--data.classes N": "their number, or a list of their values (default: found)",
        "--data.ignore VALUE": "a label value that is no class, such as 255 or '#ffffff'",
        "--data.invert BOOL": "for two-class labels drawn in black on white",
        "--data.instances BOOL": "for labels that give each object its own number",
        "--data.skip_unlabelled BOOL": "leave out pictures that have no label",
        "--data.validation_images N": "how many training images to hold out; 0 trains on all",
        "--data.upright BOOL": "whether pictures have a top and a bottom",
        "--data.patch_size N": "the side of a training patch",
        "--data.batch_size N": "patches in a step",
        "--data.memory GB": "pictures beyond this are read from disk as needed (default: 4)",
        "--zoom FACTOR": "resize every picture, such as by 0.25; the model remembers it",
        "--bits N": "how many bits of 16-bit files hold data",
    },
    "run": {
        "--trainer.max_time TIME": "in seconds, HH:MM:SS or DD:HH:MM:SS",
        "--trainer.max_steps N": "stop after so many steps",
        "--model.learning_rate X": "the peak of the learning rate",
        "--trainer.default_root_dir FOLDER": "where the run goes (default: runs/<config name>)",
        "--ckpt_path FILE": "resume an interrupted run; last is its own checkpoint",
    },
}


def add_fit(parser: ArgumentParser) -> None:
    for title, flags in FIT_FLAGS.items():
        group = parser.add_argument_group(title)
        for usage, text in flags.items():
            flag, operand = usage.split()
            group.add_argument(flag, metavar=operand, help=text)
    parser.add_argument("--print_config", action="store_true", help="show every setting, and stop")
    parser.add_argument("--help-all", action="store_true", help="explain every setting")
