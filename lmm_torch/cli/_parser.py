"""The arguments and the help of every command."""

import functools
import textwrap
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

from .. import __version__
from . import _flags
from ._operators import OPERATORS

_LAYOUTS = (
    "images/ with labels/ or masks/; a VOC, COCO, YOLO or labelme export; a public fundus set; or "
    "another layout of the manual's page on files"
)
_PROBE_HELP = """\
probes (heights are LIP grey levels; arguments may also be written name=value):
  box:SIZE  disc:RADIUS  diamond:RADIUS  line:LENGTH[,ANGLE]
  hemisphere:RADIUS[,BASE]  paraboloid:RADIUS[,CURVATURE,TOP]  gaussian:SIGMA[,AMPLITUDE,BASE]
  ring:INNER,OUTER[,HEIGHT]  gaussian_with_ring:SIGMA,INNER,OUTER[,AMPLITUDE,BASE]
  vessel:WIDTH[,ANGLE]       the three parts that bump_detector needs
  cut:X,Y,RADIUS             a disc cut from --probe-image
  cut:MASK_FILE              the part of --probe-image under a mask

"""
_WIDTH = 100
# Each command's operands, and an example of its use.
_EXAMPLES = {
    "demo": ("", "--out lmm-demo"),
    "segment": ("IMAGE_OR_FOLDER... --out DIR", "photos --model fundus --out masks"),
    "measure": ("MASK_OR_FOLDER... --out DIR", "my_data/val --out measured"),
    "evaluate": ("ROOT", "DRIVE_ROOT --model drive --csv scores.csv"),
    "score": ("PREDICTIONS LABELS", "predictions DRIVE_ROOT/labels --topology --csv scores.csv"),
    "inspect": ("ROOT", "my_data --out results"),
    "robustness": ("ROOT", "photos --model probe --relight --out results"),
    "relight": ("IMAGE_OR_FOLDER... --out DIR", "photos --like photo.png --out relit"),
    "darken": ("IMAGE_OR_FOLDER... --out DIR", "photos --out dark"),
    "apply": ("OPERATOR IMAGE --out FILE", "top_hat photo.png --probe disc:8 --out details.png"),
    "export": ("MODEL --out FILE", "runs/fine/model.safetensors --out model.onnx"),
    "check-gpu": ("", "--device cuda"),
    "fit": ("--config FILE --data.root FOLDER", "--config foundation --data.root my_data"),
}


def _add_apply(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "operator",
        choices=OPERATORS,
        type=lambda name: name.replace("-", "_"),
        metavar="OPERATOR",
        help="one of " + ", ".join(OPERATORS),
    )
    add("image", type=Path, metavar="IMAGE", help="the picture")
    add("--probe", action="append", default=[], help="see below; repeat it for several probes")
    add("--out", required=True, type=Path, metavar="FILE", help="a picture, or .npy for the values")
    add("--probe-image", type=Path, metavar="FILE", help="where to cut a probe (default: IMAGE)")
    add("--marker", type=Path, metavar="FILE", help="the marker picture, or a mask of seeds")
    add("-k", "--k", type=int, help="the rank, for rank filters and bump_detector (default: 1)")
    add("-q", "--q", type=float, help="for quantile, from 0 to 1 (default: 0.5)")
    add(
        "--tolerance", type=float, help="the fraction of points that Asplund maps keep (default: 1)"
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other argument of the operator, such as h=20 or area=50; repeat it for several",
    )
    add("-M", "--M", type=float, default=256, help="256 (default), or inf for classical morphology")
    add("--padding-mode", default="ignore", metavar="MODE", help="ignore, or a mode of torch's pad")
    add("--colour", action="store_true", help="work on each channel, not on the luminance")
    add("--levels", action="store_true", help="a .npy input holds grey levels, as apply writes")
    add("--stretch", action="store_true", help="spread the result over the full range of tones")
    _flags.add_overwrite(parser)
    _flags.add_reading(parser)
    _flags.add_device(parser)


def _add_score(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("predictions", type=Path, metavar="PREDICTIONS", help="a folder, or one file")
    add("labels", type=Path, metavar="LABELS", help="likewise")
    add("--csv", type=Path, metavar="FILE", help="write a row for each case and class")
    add(
        "--json",
        type=Path,
        nargs="?",
        const=True,
        metavar="FILE",
        help="write those rows and the summary as JSON; with no file, print it",
    )
    _flags.add_overwrite(parser)
    add(
        "--tolerance",
        type=float,
        default=1.0,
        help="of the surface Dice, in the spacing's unit (default: 1)",
    )
    add("--boundary-iou", action="store_true", help="add Boundary IoU")
    _flags.add_further_scores(parser)
    add("--background", action="store_true", help="score class 0 too")
    _flags.add_pixel_size(parser)
    _flags.add_label_values(parser, "found")


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="lmm-torch",
        description="Logarithmic mathematical morphology: operators that exposure does not change.",
        epilog="Start with: lmm-torch demo. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"lmm-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, details: str, epilog: str = "") -> ArgumentParser:
        operands, example = _EXAMPLES[name]
        description = textwrap.fill(f"{summary[0].upper()}{summary[1:]}. {details}", _WIDTH)
        return commands.add_parser(
            name,
            help=summary,
            usage=" ".join(f"lmm-torch {name} {operands} [options]".split()),
            description=description,
            epilog=f"{epilog}example:\n  lmm-torch {name} {example}",
            formatter_class=functools.partial(RawDescriptionHelpFormatter, width=_WIDTH),
        )

    demo = command(
        "demo",
        "segment a built-in photograph in full light and darkened",
        "Writes demo.png and prints how well the masks agree. Needs no data and no network.",
    )
    _flags.add_out(demo, "lmm-demo")

    segment = command(
        "segment",
        "apply a model to pictures",
        "Writes <stem>_mask.png, <stem>_score.png (16-bit) and <stem>_overlay.png for each. With "
        "more than two classes, the mask is a palette PNG of class numbers. A model whose classes "
        "have names also writes legend.png, and a GeoTIFF also gets <stem>_mask.tif with its tags.",
    )
    _flags.add_batch(segment, "pictures", "estimated for fundus models, and whole for others")
    _flags.add_model(segment, "fundus")
    segment.add_argument(
        "--measure",
        action="store_true",
        help="write measurements.csv and summary.csv, and number the objects in the overlays",
    )
    _flags.add_pixel_size(segment)
    _flags.add_branches(segment)

    measure = command(
        "measure",
        "measure the objects in masks or labels",
        "Writes measurements.csv with a row per object, summary.csv with one per picture and "
        "class, and <stem>_overlay.png with the objects' numbers. With --instances, each value "
        "of a label image is an object, also where two touch.",
    )
    measure.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="MASK_OR_FOLDER",
        help="masks, label images, NIfTI volumes or TIFF stacks; or a labelled set",
    )
    measure.add_argument(
        "--images", type=Path, metavar="FOLDER", help="the masks' pictures, for intensities"
    )
    _flags.add_out(measure)
    _flags.add_pixel_size(measure)
    _flags.add_branches(measure)
    _flags.add_tidying(measure)
    _flags.add_set_options(_flags.add_label_values(measure, "found"))
    _flags.add_reading(measure)

    evaluate = command(
        "evaluate",
        "score a model on a labelled dataset",
        "Prints IoU, precision and recall per class, pooled over pixels. For two classes it also "
        "prints per-image means, on the whole image and inside the field of view.",
    )
    _flags.add_labelled_set(evaluate, _LAYOUTS)
    _flags.add_model(evaluate, "drive on DRIVE, else fundus")
    evaluate.add_argument("--darken", action="store_true", help="apply the paper's darkening first")
    evaluate.add_argument(
        "--strength", type=float, help="darken by this, from 0 to below 256 (230)"
    )
    evaluate.add_argument(
        "--surface",
        type=float,
        nargs="?",
        const=2.0,
        metavar="PIXELS",
        help="add HD95, mean surface distance, Boundary IoU and surface Dice with this slack (2)",
    )
    _flags.add_further_scores(evaluate)
    evaluate.add_argument("--json", action="store_true", help="print JSON instead of a table")
    evaluate.add_argument("--csv", type=Path, metavar="FILE", help="also write per-image scores")
    _flags.add_overwrite(evaluate)

    _add_score(
        command(
            "score",
            "score a folder of predictions against a folder of labels",
            "Reads NIfTI volumes, TIFF stacks and label pictures, pairs them by name, and takes "
            "the spacing from their headers. Prints each class's means of Dice, HD95, surface Dice "
            "and the mean surface distances. A missing prediction counts as a miss.",
        )
    )

    inspect = command(
        "inspect",
        "show what training would see in a labelled set (needs the train extra)",
        "Prints its layout, splits, sizes, bands, classes and warnings, and writes samples.png "
        "with the labels laid over some pictures.",
    )
    _flags.add_labelled_set(inspect, _LAYOUTS)
    _flags.add_out(inspect, "results")

    robustness = command(
        "robustness",
        "score models under each kind and strength of bad light",
        "Prints a table, and writes robustness.csv, robustness.json and robustness.png. Without "
        "labels it scores agreement with the prediction in good light.",
    )
    _flags.add_labelled_set(robustness, f"a folder of well-lit pictures; or {_LAYOUTS}")
    _flags.add_model(robustness, "fundus", several=True)
    robustness.add_argument("--relight", action="store_true", help="add each model behind Relight")
    _flags.add_light(robustness, "those of ROOT")
    robustness.add_argument("--seed", type=int, default=0, help="fixes noise and shadows")
    _flags.add_out(robustness, "results")

    relight = command(
        "relight", "bring pictures to the light of well-lit ones", "Writes <stem>.png for each."
    )
    _flags.add_batch(relight, "pictures", "the whole picture")
    _flags.add_light(relight, "mid-grey")
    relight.add_argument("--scale", type=int, metavar="PIXELS", help="of --local's filter (32)")
    relight.add_argument("--denoise", action="store_true", help="first take out the noise")
    relight.add_argument(
        "--deshadow",
        action="store_true",
        help="take the shadows off a flat subject; without --like, it keeps its best light",
    )
    relight.add_argument(
        "--radius",
        type=int,
        default=10,
        metavar="PIXELS",
        help="--deshadow keeps every dark line up to twice as wide (10)",
    )
    _flags.add_device(relight)

    darken = command(
        "darken", "apply the paper's radial darkening", "Writes <stem>.png for each photograph."
    )
    _flags.add_batch(darken, "fundus photographs", "the estimated field of view")
    darken.add_argument(
        "--strength", type=float, default=230.0, help="from 0 to below 256 (default: 230)"
    )

    _add_apply(
        command(
            "apply",
            "run an operator on a picture",
            "Operators work on the LIP scale, where dark is high: a dilation spreads dark areas. "
            "Residues and distances are saved with 0 as black. label, distance_transform, "
            "hit_or_miss and skeleton take a mask, which is true where it is white.",
            epilog=_PROBE_HELP,
        )
    )
    export = command(
        "export",
        "write a model as one ONNX file (needs the export extra)",
        "The file takes pictures of any size, and holds the light modules, the zoom, the class "
        "names and the threshold. It is written only if onnxruntime agrees with torch.",
    )
    export.add_argument(
        "model", metavar="MODEL", help="a model.safetensors, or a shipped net's name"
    )
    export.add_argument("--out", required=True, type=Path, metavar="FILE", help="the ONNX file")
    _flags.add_overwrite(export)
    _flags.add_net_config(export)

    check = command(
        "check-gpu",
        "check every kernel and operator on a GPU, and time a dilation there",
        "Prints a report in Markdown, to paste into an issue. The status is 1 if a check fails.",
    )
    _flags.add_device(check)
    check.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="NAME",
        help="of the operators, check those that start so, such as labels or nn.TopHat",
    )
    fit = command(
        "fit",
        "train a net from a YAML config (needs the train extra)",
        "Any key of the config can be given as a flag.",
    )
    _flags.add_fit(fit)
    return parser
