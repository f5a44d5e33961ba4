"""Read labels as class numbers, and masks as bools."""

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._io.classes import OTHER, Classes, members
from .._io.files import FileError, PathLike
from .._io.progress import with_progress
from ._class_finding import Asked, Ignored, classes_of, codes_of, drawn_codes, warn_if_inverted
from ._label_file import (
    CLEAR,
    Array,
    LabelFile,
    code_of,
    count_pieces,
    open_label,
    rgb_of,
    value_of,
)


def _look_up(codes: Array, used: Array, numbers: Array) -> Array:
    if codes.dtype.kind != "u" or codes.dtype.itemsize > 2:
        return numbers[np.searchsorted(used, codes)]
    table = np.zeros(used[-1] + 1, numbers.dtype)
    table[used] = numbers
    return table[codes]


def numbered(file: LabelFile, classes: Classes) -> Array:
    survey = file.survey
    codes = file.codes
    used = file.survey.used
    ignored = np.isin(used, codes_of(survey, classes.ignore))
    number_of = {v: number for number, group in enumerate(classes.values) for v in members(group)}
    if classes.are_tones:
        if survey.edges == "blurred" or (survey.edges == "exact" and (~ignored).sum() > 2):
            raise FileError(survey.path, "it holds more than the two classes that were expected")
        numbers = drawn_codes(survey, classes).astype(np.uint16)
    elif survey.edges != "exact" and OTHER not in number_of:
        listed = [*number_of, *classes.ignore]
        nearest = np.abs(rgb_of(used)[:, None] - rgb_of([*map(code_of, listed)])).sum(2).argmin(1)
        numbers = np.array([number_of.get(value, 0) for value in listed], np.uint16)[nearest]
        ignored = nearest >= len(number_of)
    else:
        if file.indices is not None and survey.palette and isinstance(next(iter(number_of)), int):
            dropped = set(used[ignored].tolist())
            codes = file.indices
            used = np.array(sorted(survey.palette))
            ignored = np.array([survey.palette[index] in dropped for index in used])
        by_code = {code_of(v): n for v, n in number_of.items()}
        rest = number_of.get(OTHER)
        if 0 in by_code and rest is not None:
            by_code.setdefault(CLEAR, by_code[0])
        if rest is None and (strangers := [c for c in used[~ignored].tolist() if c not in by_code]):
            named = ", ".join(str(value_of(code, False)) for code in strangers[:5])
            raise FileError(
                survey.path,
                f"it holds {named}, which is none of the {len(classes)} classes; name it as "
                "ignore, or give other classes",
            )
        numbers = np.array([by_code.get(code, rest or 0) for code in used.tolist()], np.uint16)
    numbers[ignored] = classes.ignore_index
    return _look_up(codes, used, numbers)


def open_sized(path: PathLike | Tensor, size: tuple[int, ...] | None) -> LabelFile:
    file = open_label(path)
    height, width = file.codes.shape
    if size is not None and (height, width) != tuple(size):
        raise FileError(
            file.survey.path,
            f"wrong size: it is {width}x{height}, but its image is {size[1]}x{size[0]}",
        )
    return file


def find_classes(
    paths: Iterable[PathLike | Tensor],
    classes: Asked = None,
    ignore: Ignored = None,
    invert: bool = False,
) -> Classes:
    """The classes of a set of label files, so that ``read_label`` numbers them all alike.

    Files that cannot be read are passed over here, and raise when they are read.
    The other arguments are those of ``read_label``.

    Examples:
        >>> data.write_image(torch.tensor([[0, 1, 2, 9]], dtype=torch.uint8), "label.png")
        >>> data.find_classes(["label.png"], ignore=9)
        Classes(values=(0, 1, 2), ignore=(9,))
    """
    surveys = []
    for path in () if isinstance(classes, (Classes, Sequence)) else with_progress(paths, "labels"):
        with contextlib.suppress(FileError):
            survey, codes, _ = open_label(path)
            is_counted = classes is None and survey.edges == "exact" and len(survey.used) > 1
            surveys.append(survey._replace(pieces=is_counted and count_pieces(codes, survey.used)))
    found = classes_of(surveys, classes, ignore, invert, alone=False)
    warn_if_inverted(surveys, found)
    return found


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

    Examples:
        >>> data.write_image(torch.tensor([[0, 1, 2, 9]], dtype=torch.uint8), "label.png")
        >>> data.read_label("label.png", ignore=9).tolist()
        [[0, 1, 2, 255]]
    """
    file = open_sized(path, size)
    found = classes_of([file.survey], classes, ignore, invert, alone=True)
    if classes is None:
        warn_if_inverted([file.survey], found)
    return torch.from_numpy(numbered(file, found).astype(np.int64))


def read_mask(path: PathLike, size: tuple[int, ...] | None = None) -> Tensor:
    """Read a two-class label or a mask as bool ``(H, W)``: true where it is drawn.

    That is the brighter of two tones, a colour on white, or whatever is not transparent. A file
    with more classes is a ``FileError``, as is one of another ``size``, if that is given.

    Examples:
        >>> data.write_image(torch.tensor([[0, 255]], dtype=torch.uint8), "mask.png")
        >>> data.read_mask("mask.png").tolist()
        [[False, True]]
    """
    file = open_sized(path, size)
    survey = file.survey._replace(palette=None)
    if survey.edges == "blurred" or (survey.edges == "exact" and len(survey.used) > 2):
        named = ", ".join(str(value_of(code, False)) for code in survey.used[:6].tolist())
        raise FileError(
            path,
            f"it holds {len(survey.used)} values ({named}{', ...' * (len(survey.used) > 6)}), but "
            "a mask has two; use read_label, with ignore for a value that is no class",
        )
    classes = Classes() if len(survey.used) == 1 else classes_of([survey], None, None, False, False)
    return torch.from_numpy(numbered(LabelFile(survey, file.codes, None), classes) == 1)
