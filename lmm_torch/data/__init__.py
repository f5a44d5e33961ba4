"""Image files, labels, datasets, and lighting transforms."""

from .._io.class_finding import find_classes
from .._io.classes import Classes
from .._io.decoded import MAX_PIXELS
from .._io.files import FileError
from .._io.images import read_image, write_image
from .._io.names import list_images
from . import transforms
from ._datasets import SegmentationDataset
from ._labels import read_label, read_mask, read_with_region
from ._layouts.cityscapes import Cityscapes
from ._layouts.coco import COCO
from ._layouts.fundus import CHASE_DB1, DRIVE, HRF, STARE
from ._layouts.labelme import LabelMe
from ._layouts.nnunet import NnUNet
from ._layouts.plain import PerClass, PlainFolder
from ._layouts.voc import VOC
from ._layouts.yolo import YOLO, YOLOMasks
from ._opening import LAYOUTS, find_splits, open_dataset
from ._synthetic import SyntheticVessels

__all__ = [
    "CHASE_DB1",
    "COCO",
    "DRIVE",
    "HRF",
    "LAYOUTS",
    "MAX_PIXELS",
    "STARE",
    "VOC",
    "YOLO",
    "Cityscapes",
    "Classes",
    "FileError",
    "LabelMe",
    "NnUNet",
    "PerClass",
    "PlainFolder",
    "SegmentationDataset",
    "SyntheticVessels",
    "YOLOMasks",
    "find_classes",
    "find_splits",
    "list_images",
    "open_dataset",
    "read_image",
    "read_label",
    "read_mask",
    "read_with_region",
    "transforms",
    "write_image",
]
