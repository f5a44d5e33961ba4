"""``lmm-torch darken``."""

from argparse import Namespace
from pathlib import Path

from torch import Tensor

from .._checks.arguments import check_strength
from ..models import Settings
from ..vessels import FundusFraming, darken
from ._batch import process


def run(arguments: Namespace) -> int:
    check_strength(arguments.strength)

    def work(_: Path, image: Tensor, region: Tensor) -> dict[str, Tensor | bytes]:
        ending = ".tif" if image.is_floating_point() else ".png"
        return {ending: darken(image, region, arguments.strength)}

    return process(arguments, work, Settings(framing=FundusFraming()))
