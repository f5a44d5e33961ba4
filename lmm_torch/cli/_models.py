"""From ``--model`` and the flags beside it to something that segments."""

import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from .. import models
from .._images import negative
from .._io.classes import Classes
from .._io.files import NeedsItsNet
from .._io.terminal import say
from ..models import Framing, Settings
from ..segmentation import Segmentation, Segmenter
from ..segmentation._cleaning import MaskSteps
from ._config import own_net
from ._device import device_for, keep_freed_memory

_VESSEL_MODELS = {
    "probe": "the paper's fixed probe",
    "drive": "trained on DRIVE",
    "fundus": "trained on HRF and CHASE_DB1",
    "morphological": "probes alone, trained on DRIVE",
}
# Training sees objects at up to 1.6 times their size.
_FAR_LARGER = 2.5
_NAME_A_MODEL = "give --model with a file that fit wrote, or --model fundus if it is one"


def _description_of(name: str) -> str | None:
    """That of a model for vessels, or None for a file."""
    return _VESSEL_MODELS.get(name)


def trained_model(name: str, net_config: Path | None) -> models.Trained:
    """A shipped one by its name, or a file."""
    if _description_of(name):
        return models.shipped(name)
    try:
        return models.load(name)
    except NeedsItsNet:
        if net_config is None:
            raise
        return models.load(name, own_net(net_config))


@dataclasses.dataclass(frozen=True)
class Model:
    """A segmenter, and what a command checks of its input."""

    name: str
    segmenter: Callable[[Tensor, Tensor | None], Segmentation]
    settings: Settings
    device: torch.device
    flags: Namespace
    is_default: bool = False

    @property
    def files(self) -> list[Path | None]:
        return [Path(self.name), self.flags.net_config]

    @property
    def class_count(self) -> int | None:
        """None until a net has run."""
        return self.segmenter.class_count if isinstance(self.segmenter, Segmenter) else 2

    def check_classes(self, labelled: Classes) -> None:
        """Refuse labels that have other classes than the model, where its file tells."""
        count = 2
        if self.settings.classes:
            count = len(self.settings.classes)
        elif isinstance(self.segmenter, Segmenter):
            config = getattr(self.segmenter.net, "config", None)
            count = max(config.get("classes", 1), 2) if isinstance(config, dict) else count
        if count != len(labelled) and self.is_default:
            raise ValueError(
                f"the labels have {len(labelled)} classes, but the default model is for retinas; "
                f"{_NAME_A_MODEL}"
            )
        if count != len(labelled):
            raise ValueError(
                f"the labels have {len(labelled)} classes, but the model {self.name} has {count}; "
                "give another --model, or --classes and --ignore"
            )

    def check_picture(self, image: Tensor, region: Tensor | None) -> None:
        """Refuse a picture that the default model is not made for."""
        if self.is_default and self.flags.diameter is None:
            from .. import vessels  # Other models load no code about eyes.

            if not vessels.may_be_retina(image, region):
                raise ValueError(
                    f"it shows no retina, and the default model is for retinas; {_NAME_A_MODEL}"
                )
        self._check_size(max(image.shape[-2:]))

    def _check_size(self, side: int) -> None:
        usual = self.settings.largest_side
        if not usual or self.flags.zoom is not None or self.settings.framing != Framing():
            return
        if side * self.settings.zoom > _FAR_LARGER * usual:
            warnings.warn(
                f"at {side} pixels it is far larger than the model's training pictures "
                f"({usual / self.settings.zoom:.0f}). If its objects are larger too, give --zoom "
                f"{usual / side:.2g}; if it only shows more of them, --zoom {self.settings.zoom:g}",
                stacklevel=1,
            )

    def __call__(self, image: Tensor, region: Tensor | None = None) -> Segmentation:
        found = self.segmenter(image, region)
        return Segmentation(found.score.cpu(), found.mask.cpu())


def _probe(flags: Namespace, device: torch.device) -> Model:
    from .. import vessels

    if flags.zoom is not None:
        raise ValueError("--zoom is for nets; the fixed probe takes --diameter")
    segmenter = vessels.ProbeSegmenter(fov_diameter=flags.diameter, inverts=flags.invert is None)
    steps = MaskSteps(flags.threshold, flags.min_area, flags.max_hole, flags.split)

    def segment(image: Tensor, region: Tensor | None) -> Segmentation:
        found = segmenter((negative(image) if flags.invert else image).to(device), region)
        return Segmentation(found.score, steps(found.mask, region, found.score))

    return Model("probe", segment, Settings(framing=vessels.FundusFraming()), device, flags)


def _net(name: str, flags: Namespace, device: torch.device) -> Model:
    trained = trained_model(name, flags.net_config)
    if _description_of(name):
        # They meet labels of any spelling.
        trained = models.Trained(trained.net, settings=trained.settings, classes=None)
    if flags.zoom is not None:
        trained = models.Trained(trained.net, settings=trained.settings, zoom=flags.zoom)
    segmenter = Segmenter(
        trained,
        flips=not flags.no_flips,
        tile="auto" if flags.tile is None else flags.tile or None,
        fov_diameter=flags.diameter,
        progress=True,
        threshold=flags.threshold,
        min_area=flags.min_area,
        max_hole=flags.max_hole,
        split=flags.split,
        invert=flags.invert,
    )
    if segmenter.settings.framing != Framing():
        keep_freed_memory()  # Such a net's pictures are all of one modest size.
    return Model(name, segmenter.to(device), segmenter.settings, device, flags)


def load_model(name: str | None, flags: Namespace, default: str = "fundus") -> Model:
    is_default = name is None
    name = name or default
    if flags.diameter is not None:
        warnings.filterwarnings("ignore", ".*no round rim.*so the whole")  # As a crop should be.
    device = device_for(flags.device)
    model = _probe(flags, device) if name == "probe" else _net(name, flags, device)
    description = _description_of(name)
    title = f"{name} ({description})" if description else name
    say(f"Model: {title}, on {device}")
    return dataclasses.replace(model, is_default=is_default)
