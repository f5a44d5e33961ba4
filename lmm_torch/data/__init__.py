"""Image files, fundus datasets, and lighting transforms."""

from .._files import FileError
from . import transforms
from ._datasets import CHASE_DB1, DRIVE, HRF, STARE, FundusDataset, PlainFolder, open_dataset
from ._decode import MAX_PIXELS
from ._io import list_images, read_image, read_mask, write_image
from ._synthetic import SyntheticVessels

__all__ = [
    "CHASE_DB1",
    "DRIVE",
    "HRF",
    "MAX_PIXELS",
    "STARE",
    "FileError",
    "FundusDataset",
    "PlainFolder",
    "SyntheticVessels",
    "list_images",
    "open_dataset",
    "read_image",
    "read_mask",
    "transforms",
    "write_image",
]
