"""``lmm-torch export``."""

import sys
from argparse import Namespace
from pathlib import Path

from .. import models
from .._adapters.nets import contract_of
from .._io.files import FileError, Results, prepare_folder
from .._io.terminal import say
from ._models import trained_model


def run(arguments: Namespace) -> int:
    target = arguments.out
    if target.is_dir():
        raise FileError(target, "it is a folder; --out takes a file name, such as model.onnx")
    if arguments.model == "probe":
        raise ValueError("the fixed probe is no net; export fundus, or a model that fit wrote")
    Results([Path(arguments.model), arguments.net_config], arguments.overwrite).check(target)
    trained = trained_model(arguments.model, arguments.net_config)
    prepare_folder(target.parent)
    print(
        "Tracing the net for pictures of any size; that takes a minute or a few.", file=sys.stderr
    )
    difference = models.export(trained, target)
    channels = contract_of(trained.net).in_channels or 3
    print(f"Input:   image, float32 (N, {channels}, H, W) in [0, 1]")
    if channels == 3:
        print("         Repeat a grey picture three times.")
    print("Output:  probabilities (N, classes, H, W); for two classes, the foreground's alone")
    print("         They are those of segment --no-flips --tile 0.")
    print(f"Checked: onnxruntime differs from torch by at most {difference:.1g}")
    say(target, out=True)
    return 0
