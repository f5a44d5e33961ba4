"""Segmentation nets and their files. They take images, not grey levels."""

from ._fine import FineNet
from ._foundation import FoundationNet
from ._framing import Framing
from ._morphological import MorphologicalNet
from ._net import Net
from ._onnx import export
from ._oriented import OrientedNet
from ._pretrained import PretrainedNet, PyramidDecoder
from ._trained import Settings, Trained
from ._unet import SegmentationNet, UNet
from ._weights import load, load_settings, save, shipped
from ._wrappers import WithFront, WithStem

__all__ = [
    "FineNet",
    "FoundationNet",
    "Framing",
    "MorphologicalNet",
    "Net",
    "OrientedNet",
    "PretrainedNet",
    "PyramidDecoder",
    "SegmentationNet",
    "Settings",
    "Trained",
    "UNet",
    "WithFront",
    "WithStem",
    "export",
    "load",
    "load_settings",
    "save",
    "shipped",
]
