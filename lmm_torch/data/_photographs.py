"""Read a fundus photograph together with its field of view."""

from pathlib import Path

from torch import Tensor

from .._field.outline import estimate_fov
from .._io.depth import Bits
from .._io.files import FileError
from .._io.images import read_image
from ._labels import read_mask


def read_fov(path: Path, size: tuple[int, ...]) -> Tensor:
    fov = read_mask(path, size)
    if not fov.any():
        raise FileError(path, "the field-of-view mask is empty")
    return fov


def read_photograph(
    path: Path, mask: Path | None = None, bits: Bits = None
) -> tuple[Tensor, Tensor]:
    """An image ``(C, H, W)`` and its bool field of view, read from ``mask`` or else estimated.

    Examples:
        >>> image, fov = data.read_photograph("photo.png")
        >>> bool(fov[100, 100]), bool(fov[0, 0])
        (True, False)
    """
    image = read_image(path, bits)
    if not image.numpy().any():
        raise FileError(path, "the image is all black")
    if mask is not None:
        return image, read_fov(mask, image.shape[1:])
    try:
        return image, estimate_fov(image)
    except ValueError as error:
        raise FileError(path, str(error)) from error
