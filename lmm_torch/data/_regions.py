"""Read a picture together with the region of it that counts."""

from pathlib import Path
from typing import Any

from torch import Tensor

from .._io.files import FileError
from .._io.images import Bits, read_with_gaps
from ..models import Framing
from ._labels import read_mask


def read_with_region(
    path: Path, mask: Path | None, framing: Framing, bits: Bits = None, **reading: Any
) -> tuple[Tensor, Tensor | None]:
    """An image ``(C, H, W)``, and the pixels that count: those of ``mask``, or else the framing's.

    A TIFF's nodata never counts. The other arguments are those of ``read_image``.

    Examples:
        >>> image, region = data.read_with_region("photo.png", None, vessels.FundusFraming())
        >>> bool(region[100, 100]), bool(region[0, 0])
        (True, False)
    """
    image, has_data = read_with_gaps(path, bits, **reading)
    given = None if mask is None else read_mask(mask, image.shape[1:])
    if mask is not None and given is not None and not given.any():
        raise FileError(mask, "the field-of-view mask is empty")
    try:
        region = framing.region_of(image, given)
    except ValueError as error:
        raise FileError(path, str(error)) from error
    if has_data is None:
        return image, region
    return image, has_data if region is None else region & has_data
