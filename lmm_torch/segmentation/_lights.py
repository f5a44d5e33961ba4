"""The kinds and strengths of bad light that robustness is measured under."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torchvision.transforms import v2

from ..data import transforms


class Light(NamedTuple):
    """One condition of a robustness test.

    Attributes:
        kind: its name, shared by all its strengths.
        strength: in the kind's own unit.
        change: takes a ``(C, H, W)`` image to the image in this light.
    """

    kind: str
    strength: float
    change: Callable[[Tensor], Tensor]


def _dark_jpeg(quality: int) -> v2.Transform:
    return v2.Compose([transforms.CameraExposure(-4), transforms.JPEG(quality)])


def standard_lights() -> list[Light]:
    """What ``robustness`` tests by default; the manual's page on robust models lists them.

    Examples:
        >>> segmentation.standard_lights()[0][:2]
        ('exposure', -6)
    """
    kinds: dict[str, tuple[Callable[..., Callable[[Tensor], Tensor]], tuple[float, ...]]] = {
        "exposure": (transforms.CameraExposure, (-6, -5, -4, -3, -2, -1, 1, 2)),
        "dark JPEG": (_dark_jpeg, (85, 60)),
        "shadow": (transforms.HardShadow, (2, 4)),
        "haze": (transforms.Haze, (0.2, 0.5)),
        "colour cast": (transforms.ColourCast, (-1.5, 1.5)),
        "blur": (lambda sigma: v2.GaussianBlur(13, sigma), (2,)),
        "radial": (lambda c: transforms.RadialDarkening(c, rounding=True), (230,)),
        "low light": (transforms.LowLight, (10,)),
    }
    return [Light(kind, n, make(n)) for kind, (make, strengths) in kinds.items() for n in strengths]
