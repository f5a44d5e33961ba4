"""``lmm-torch darken``."""

from argparse import Namespace
from pathlib import Path

from torch import Tensor

from .._checks import check_strength
from ..vessels import FundusFraming, darken
from ._batch import Batch


def run(arguments: Namespace) -> int:
    check_strength(arguments.strength)

    batch = Batch(arguments, FundusFraming())

    def work(path: Path, image: Tensor, region: Tensor) -> None:
        ending = ".tif" if image.is_floating_point() else ".png"
        batch.write(path, {ending: darken(image, region, arguments.strength)})

    return batch.run(work)
