"""Read labels as class numbers, and masks as bools."""

import contextlib
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .._io.classes import Classes
from .._io.files import FileError, PathLike
from .._io.progress import with_progress
from ._class_finding import Asked, Ignored, classes_of, drawn_codes, ignored_codes, warn_if_inverted
from ._label_file import Array, LabelFile, code_of, open_label, rgb_of, value_of


def _look_up(codes: Array, used: Array, numbers: Array) -> Array:
    if codes.dtype.kind != "u" or codes.dtype.itemsize > 2:
        return numbers[np.searchsorted(used, codes)]
    table = np.zeros(used[-1] + 1, numbers.dtype)
    table[used] = numbers
    return table[codes]


def _class_numbers(file: LabelFile, classes: Classes) -> Array:
    survey, codes, used = file.survey, file.codes, file.survey.used
    ignored = np.isin(used, ignored_codes(survey, classes.ignore))
    if classes.are_tones:
        if survey.edges == "blurred" or (survey.edges == "exact" and (~ignored).sum() > 2):
            raise FileError(survey.path, "it holds more than the two classes that were expected")
        numbers = drawn_codes(survey, classes).astype(np.uint16)
    elif survey.edges != "exact":
        known = rgb_of([code_of(value) for value in classes.values + classes.ignore])
        numbers = np.abs(rgb_of(used)[:, None] - known).sum(2).argmin(1).astype(np.uint16)
        ignored = numbers >= len(classes)
    else:
        if file.indices is not None and survey.palette and isinstance(classes.values[0], int):
            dropped = set(used[ignored].tolist())
            codes, used = file.indices, np.array(sorted(survey.palette))
            ignored = np.array([survey.palette[index] in dropped for index in used])
        number_of = {code_of(value): number for number, value in enumerate(classes.values)}
        if strangers := [code for code in used[~ignored].tolist() if code not in number_of]:
            named = ", ".join(str(value_of(code, False)) for code in strangers[:5])
            raise FileError(
                survey.path,
                f"it holds {named}, which is none of the {len(classes)} classes; name it as "
                "ignore, or give other classes",
            )
        numbers = np.array([number_of.get(code, 0) for code in used.tolist()], np.uint16)
    numbers[ignored] = classes.ignore_index
    return _look_up(codes, used, numbers)


def _open(path: PathLike | Tensor, size: tuple[int, ...] | None) -> LabelFile:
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
    for path in with_progress(paths, "labels"):
        with contextlib.suppress(FileError):
            surveys.append(open_label(path).survey)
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
        classes: their number, the value of each (a number or ``"#rrggbb"``), or a ``Classes``.
            By default they are found from the file.
        ignore: one or several values that are no class. Their pixels get ``Classes.ignore_index``,
            which is 255.
        invert: swap two classes, as for labels drawn in black on white.
        size: ``(H, W)``, if any other size is to be a ``FileError``.

    Examples:
        >>> data.write_image(torch.tensor([[0, 1, 2, 9]], dtype=torch.uint8), "label.png")
        >>> data.read_label("label.png", ignore=9).tolist()
        [[0, 1, 2, 255]]
    """
    file = _open(path, size)
    found = classes_of([file.survey], classes, ignore, invert, alone=True)
    if classes is None:
        warn_if_inverted([file.survey], found)
    return torch.from_numpy(_class_numbers(file, found).astype(np.int64))


def read_mask(path: PathLike, size: tuple[int, ...] | None = None) -> Tensor:
    """Read a two-class label or a mask as bool ``(H, W)``: true where it is drawn.

    That is the brighter of two tones, a colour on white, or whatever is not transparent. A file
    with more classes is a ``FileError``, as is one of another ``size``, if that is given.

    Examples:
        >>> data.write_image(torch.tensor([[0, 255]], dtype=torch.uint8), "mask.png")
        >>> data.read_mask("mask.png").tolist()
        [[False, True]]
    """
    file = _open(path, size)
    survey = file.survey._replace(palette=None)
    if survey.edges == "blurred" or (survey.edges == "exact" and len(survey.used) > 2):
        named = ", ".join(str(value_of(code, False)) for code in survey.used[:6].tolist())
        raise FileError(
            path,
            f"it holds {len(survey.used)} values ({named}{', ...' * (len(survey.used) > 6)}), but "
            "a mask has two; use read_label, with ignore for a value that is no class",
        )
    classes = Classes() if len(survey.used) == 1 else classes_of([survey], None, None, False, False)
    return torch.from_numpy(_class_numbers(LabelFile(survey, file.codes, None), classes) == 1)
