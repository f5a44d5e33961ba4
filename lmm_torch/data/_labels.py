"""Read labels as class numbers, masks as bools, and pictures with their regions."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._io.class_finding import Asked, Ignored, classes_of, warn_if_inverted
from .._io.classes import Classes, LabelFile, codes_as_text
from .._io.files import FileError, PathLike
from .._io.images import Bits, read_with_gaps
from .._io.label_file import open_label
from ..models import Framing


def read_label(
    path: PathLike | Tensor,
    classes: Asked = None,
    ignore: Ignored = None,
    invert: bool = False,
    size: tuple[int, ...] | None = None,
) -> Tensor:
    """Read an index, palette or colour label as int64 class numbers ``(H, W)``.

    Grey levels and palette indices are the class numbers. Two tones, also with soft edges, give 0
    and 1. Colours and evenly spread shades are numbered in order, which depends on those that the
    file holds: for a set of such files, pass what ``find_classes`` gives.

    Args:
        path: the file, or a label ``(H, W)`` that is in memory.
        classes: their number, the value of each (a number, ``"#rrggbb"``, or a list of several),
            or a ``Classes``. By default they are found from the file.
        ignore: one or several values that are no class. Their pixels get ``Classes.ignore_index``,
            which is 255.
        invert: swap two classes, as for labels drawn in black on white.
        size: ``(H, W)``, if any other size is to be a ``FileError``.

    Returns:
        int64 class numbers ``(H, W)``.

    Raises:
        ValueError: if the values do not fit ``classes``.
        FileError: if the file is damaged, has another size, or its classes blend into each other.

    Examples:
        >>> data.write_image(torch.tensor([[0, 1, 2, 9]], dtype=torch.uint8), "label.png")
        >>> data.read_label("label.png", ignore=9).tolist()
        [[0, 1, 2, 255]]
    """
    file = open_label(path, size)
    found = classes_of([file.survey], classes, ignore, invert, alone=True)
    if classes is None:
        warn_if_inverted([file.survey], found)
    return torch.from_numpy(found.numbers_in(file).astype(np.int64))


def read_mask(path: PathLike, size: tuple[int, ...] | None = None) -> Tensor:
    """Read a two-class label or a mask as bool ``(H, W)``: true where it is drawn.

    That is the brighter of two tones, a colour on white, or whatever is not transparent.

    Args:
        path: the file.
        size: ``(H, W)``, if the mask must have that size.

    Returns:
        bool ``(H, W)``.

    Raises:
        FileError: if the file is damaged, has another size, or holds more than two classes.

    Examples:
        >>> data.write_image(torch.tensor([[0, 255]], dtype=torch.uint8), "mask.png")
        >>> data.read_mask("mask.png").tolist()
        [[False, True]]
    """
    file = open_label(path, size)
    survey = file.survey._replace(palette=None)
    if survey.edges == "blurred" or (survey.edges == "exact" and len(survey.used) > 2):
        named = codes_as_text(survey.used[:6].tolist())
        if len(survey.used) > 6:
            named += ", ..."
        raise FileError(
            path,
            f"it holds {len(survey.used)} values ({named}), but a mask has two; use read_label, "
            "with ignore for a value that is no class",
        )
    classes = Classes()
    if len(survey.used) > 1:
        classes = classes_of([survey], None, None, invert=False, alone=False)
    numbers = classes.numbers_in(LabelFile(survey, file.codes, None))
    return torch.from_numpy(numbers == 1)


def read_with_region(
    path: Path, mask: Path | None, framing: Framing, bits: Bits = None, **reading: Any
) -> tuple[Tensor, Tensor | None]:
    """An image ``(C, H, W)``, and the pixels that count: those of ``mask``, or else the framing's.

    A TIFF's nodata never counts.

    Args:
        path: the picture.
        mask: a file of the pixels that count, or None.
        framing: finds those pixels if there is no mask.
        bits: as in ``read_image``.
        **reading: its ``value_range`` and ``keep_alpha``.

    Returns:
        The image, and bool ``(H, W)``, or None if every pixel counts.

    Raises:
        FileError: if a file is damaged, or the mask is empty or of another size.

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
