"""Work out a set's classes from the values in its label files."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._checks import integer
from .classes import (
    BRIGHT_ON_BLACK,
    CLEAR,
    COLOUR,
    DRAWN_ON_WHITE,
    TRANSPARENT,
    Classes,
    Group,
    LabelFile,
    Survey,
    Value,
    check_values,
    members,
    rgb_of,
    value_of,
)
from .files import FileError, PathLike
from .label_file import are_objects, are_thin, count_components, open_label
from .progress import with_progress

Asked = int | Sequence[Value | Sequence[Value]] | Classes | None
Ignored = Value | Sequence[Value] | None
_VOID = 255
# One more number of 16 bits marks what is ignored.
_MOST_CLASSES = 65535
_BACKGROUNDS = (0, "#000000", "#ffffff", TRANSPARENT)
# Below this, values are class numbers, beside which 255 is void by custom.
_SHADES_FROM = 50
# From this many values on, one component each is no chance. Half as many do if files count them up.
_MANY_OBJECTS = 12
# In a volume, so many classes may well be one connected component each.
_MOST_ORGANS = 255


def as_values(given: Ignored) -> tuple[Value, ...]:
    if given is None:
        return ()
    values = (given,) if isinstance(given, (int, str)) else tuple(given)
    check_values(values)
    return values


def _as_group(given: Any) -> Group:
    return as_values(given)[0] if isinstance(given, (int, str)) else as_values(given)


def is_mask(codes: list[int]) -> bool:
    """Whether the codes are black and white, in any of their spellings."""
    if set(codes) <= {0, 1}:
        return True
    low = min(codes)
    high = max(codes)
    if len(codes) > 2 or low < 0 or not (200 <= high <= 255 or high == 65535):
        return False
    return low in (0, high) or (low <= 8 and high < 255)


def _is_drawn_on_white(codes: Collection[int]) -> bool:
    """White and a colour, but no black. Black on white cannot be told from a large white object."""
    rgb = rgb_of(list(codes))
    has_colour = np.ptp(rgb, axis=1).max() > 64
    has_black = rgb.max(1).min() < 40
    return bool(rgb.min(1).max() > 230 and has_colour and not has_black)


def _by_colour(found: Collection[int]) -> list[Value]:
    """The background first, and the rest from dark to bright."""
    codes = sorted(found, key=lambda code: (code != CLEAR, rgb_of([code]).sum(), code))
    if _is_drawn_on_white(codes):
        codes.insert(0, codes.pop())
    return [value_of(code, True) for code in codes]


def _are_shades(found: list[int], alone: bool) -> bool:
    """Whether grey levels were spread out to be seen, and are not the class numbers themselves."""
    steps = np.diff(found)
    if len(found) == 2 and found[0] >= 0:
        return not alone or (found[0] == 0 and found[1] >= 128)
    return bool(len(found) > 2 and steps.min() >= 30 and np.ptp(steps) <= 2)


def _by_number(
    found: list[int], count: int | None, ignore: tuple[Value, ...], alone: bool
) -> tuple[list[int], list[int]]:
    """The values of the classes, and those that are guessed to be ignored."""
    void = [value for value in found if value < 0 or (value == _VOID and 254 not in found)]
    numbers = [value for value in found if value not in void]
    top = max(numbers, default=0)

    def up_to(end: int) -> list[int]:
        return [n for n in range(end) if alone or n not in ignore]

    if count is not None and top < count:
        return up_to(count), [value for value in void if not 0 <= value < count]
    if len(found) == count or (count is None and _are_shades(found, alone)):
        return found, []
    if count is not None and not alone and top == count and 0 in ignore:
        return up_to(count + 1), void
    if count is not None and (alone or len(numbers) != count):
        beyond = ", ".join(str(value) for value in numbers if value >= count)
        raise ValueError(
            f"with {count} classes the labels must hold 0 to {count - 1}, but they also hold "
            f"{beyond:.80}; name what is no class as ignore, or raise classes"
        )
    if count is None and (alone or len(numbers) < 2 or 2 * len(numbers) > top):
        return up_to(max(top + 1, 2)), void
    if count is None and _VOID in void and top >= _SHADES_FROM:
        void.remove(_VOID)
        numbers.append(_VOID)
        top = _VOID
    warnings.warn(
        f"the labels hold the {len(numbers)} values {', '.join(map(str, numbers)):.200}, which "
        f"become classes 0 to {len(numbers) - 1}; to keep their numbers, give {top + 1} as classes",
        stacklevel=5,
    )
    return numbers, void


def _refuse_instances(surveys: Sequence[Survey], values: int) -> None:
    counted = [survey for survey in surveys if survey.components]
    objects = [len(survey.used) - 1 for survey in counted]
    counts_up = len(set(objects)) > 1 and all(s.used[-1] == len(s.used) - 1 for s in counted)
    is_many = values > (_MANY_OBJECTS // 2 if counts_up else _MANY_OBJECTS)
    if counted and is_many and are_objects(sum(s.components for s in counted), sum(objects)):
        raise FileError(
            counted[0].path,
            f"the labels hold {values} values, and each is one connected component, as instance "
            "labels are. If each object has its own number, pass instances=True (fit: "
            "--data.instances true; other commands: --instances) to make them one foreground. If "
            f"they are classes, give their number {_flags_for(str(values))}",
        )


def _uses_indices(surveys: Sequence[Survey]) -> bool:
    """Tools that shrink files number each one's colours anew, and then only the colours count."""
    if any(survey.palette is None for survey in surveys):
        return False
    pairs = {pair for survey in surveys for pair in (survey.palette or {}).items()}
    return len({index for index, _ in pairs}) == len(pairs)


def _in_use(survey: Survey, ignore: tuple[Value, ...]) -> list[int]:
    if survey.edges == "blurred":
        raise FileError(
            survey.path,
            "its values are neither clearly classes nor two tones with soft edges. Classes may "
            "blend after JPEG or smooth resizing, or it may be a photograph; save the labels "
            "exactly and alone, or list the classes' values as classes",
        )
    return survey.used[~survey.among(ignore)].tolist()


def _has_soft_tones(surveys: Sequence[Survey], count: int | None, are_masks: bool) -> bool:
    """One file with soft edges makes the set one of two tones, or is refused."""
    soft = [survey for survey in surveys if survey.edges == "soft"]
    has_more_values = any(len(each.used) > 2 for each in surveys if each.edges == "exact")
    if soft and ((count or 2) > 2 or (has_more_values and not are_masks)):
        raise FileError(soft[0].path, "it has two soft tones, but the set has more classes")
    return bool(soft)


def _of_colours(seen: set[int], count: int | None, ignore: tuple[Value, ...]) -> Classes:
    colours = _by_colour(seen)
    if len(colours) == 1:
        return Classes(BRIGHT_ON_BLACK, ignore)
    if colours[0] == TRANSPARENT and count == len(colours) - 1:
        return Classes(tuple(colours[1:]), (*ignore, TRANSPARENT))
    if count not in (None, len(colours)):
        raise ValueError(
            f"the labels have {len(colours)} colours, not {count}; list their colours as "
            f"classes, and any others as ignore: {', '.join(map(str, colours)):.200}"
        )
    return Classes(tuple(colours), ignore)


def _found(
    surveys: Sequence[Survey], count: int | None, ignore: tuple[Value, ...], alone: bool
) -> Classes:
    seen: set[int] = set()
    indices: set[int] = set()
    are_masks = True
    for survey in surveys:
        codes = _in_use(survey, ignore)
        seen.update(codes)
        are_masks &= survey.edges == "soft" or is_mask(codes)
        indices |= {index for index, code in (survey.palette or {}).items() if code in codes}
    if count is None:
        _refuse_instances(surveys, len(seen))
    is_soft = _has_soft_tones(surveys, count, are_masks)
    by_index = _uses_indices(surveys)
    keeps_indices = by_index and alone and max(indices, default=0) > 1
    if (are_masks or is_soft) and count in (None, 2) and not keeps_indices:
        on_white = is_soft and _is_drawn_on_white(seen)
        return Classes(DRAWN_ON_WHITE if on_white else BRIGHT_ON_BLACK, ignore)
    if by_index and (len(seen) != 2 or max(indices) > 1):
        found = sorted(indices)
    elif max(seen, default=0) < COLOUR and CLEAR not in seen:
        found = sorted(seen)
    else:
        return _of_colours(seen, count, ignore)
    values, void = _by_number(found, count, ignore, alone)
    if void and not alone:
        warnings.warn(
            f"the label value {', '.join(map(str, void))} is taken as ignore; give ignore or "
            "classes to say otherwise",
            stacklevel=4,
        )
    return Classes(tuple(values), ignore + tuple(void))


def classes_of(
    surveys: Sequence[Survey], asked: Asked, ignore: Ignored, invert: bool, alone: bool
) -> Classes:
    """``alone`` is for one file of an unknown set, whose numbers must then stay as they are."""
    ignored = as_values(ignore)
    if isinstance(asked, Classes):
        classes = Classes(asked.values, tuple(dict.fromkeys(asked.ignore + ignored)), asked.names)
    elif isinstance(asked, Sequence) and tuple(asked) == BRIGHT_ON_BLACK:
        classes = Classes(BRIGHT_ON_BLACK, ignored)
    elif isinstance(asked, Sequence):
        classes = Classes(tuple(_as_group(x) for x in asked if alone or x not in ignored), ignored)
    else:
        declared = sorted({survey.nodata for survey in surveys if survey.nodata is not None})
        ignored = tuple(dict.fromkeys([*ignored, *declared]))
        count = None if asked is None else max(integer(asked, "classes", 1, _MOST_CLASSES), 2)
        classes = _found(surveys, count, ignored, alone)
    return classes.inverted() if invert else classes


def _is_mostly_foreground(surveys: Sequence[Survey], classes: Classes) -> bool:
    if not surveys or len(classes) != 2:
        return False
    return all(s.counts[classes.foreground_in(s)].sum() > s.counts.sum() / 2 for s in surveys)


def _refuse_black_on_white(surveys: Sequence[Survey], classes: Classes) -> None:
    if classes.values != BRIGHT_ON_BLACK or not _is_mostly_foreground(surveys, classes):
        return
    # A 1 beside 0 is a class number, and says which is the object.
    with_black = [survey for survey in surveys if not classes.foreground_in(survey).all()]
    if with_black and any(survey.used[-1] > 1 for survey in surveys):
        raise FileError(
            with_black[0].path,
            "most of every label is white, so it is unclear which tone marks the objects. If black "
            "does, pass invert=True (fit: --data.invert true; other commands: --invert-labels); if "
            f"white does, give black,drawn as classes {_flags_for('black,drawn')}",
        )


def warn_if_inverted(surveys: Sequence[Survey], classes: Classes) -> None:
    if _is_mostly_foreground(surveys, classes):
        value = "" if classes.are_tones else f" (value {classes.values[1]})"
        warnings.warn(
            f"the foreground{value} covers most of every label, such as {surveys[0].path}; if it "
            "is the background, swap the two with invert=True (fit: --data.invert true; other "
            "commands: --invert-labels)",
            stacklevel=3,
        )


def _flags_for(classes: str) -> str:
    return f"(fit: --data.classes {classes}; other commands: --classes {classes})"


def _share_of(surveys: Sequence[Survey], values: Sequence[Value]) -> float:
    held = sum(survey.counts[survey.among(values)].sum() for survey in surveys)
    return float(held / sum(survey.counts.sum() for survey in surveys))


def _are_strokes(surveys: Sequence[Survey], unpainted: Sequence[Value]) -> bool:
    painted = 1 - _share_of(surveys, unpainted)
    are_thin = sum(survey.is_thin for survey in surveys) > len(surveys) / 2
    return painted < 0.1 or (painted < 0.5 and are_thin)


def _refuse_unclear_background(surveys: Sequence[Survey], classes: Classes) -> None:
    """Of two values without 0 or white, the first is the background unless that is doubtful."""
    if len(classes) != 2 or classes.are_tones:
        return
    first, second = (members(group) for group in classes.values)
    is_commoner = _share_of(surveys, second) > 0.5
    if first[0] not in _BACKGROUNDS and (is_commoner or _are_strokes(surveys, classes.ignore)):
        listed = f"{first[0]},{second[0]}"
        listed = f"'{listed}'" if "#" in listed else listed
        raise FileError(
            surveys[0].path,
            f"it is unclear whether {first[0]} or {second[0]} marks the objects. List the "
            f"background and then the objects as classes {_flags_for(listed)}, or the other way "
            "round",
        )


def _refuse_strokes_on_a_layer(surveys: Sequence[Survey], classes: Classes) -> None:
    """Transparency is background beside whole objects, and unlabelled beside strokes."""
    if len(classes) < 3 or classes.values[0] != TRANSPARENT:
        return
    if _are_strokes(surveys, [TRANSPARENT]):
        colours = ",".join(map(str, classes.values[1:]))[:200]
        raise FileError(
            surveys[0].path,
            "it may hold strokes on a transparent layer. If so, list the background's colour and "
            f"then the others as classes {_flags_for(repr(colours))}, in the right order. If what "
            f"is transparent is the background, give {len(classes)} as classes",
        )


def _ignoring_the_unpainted(classes: Classes, files: Iterator[LabelFile]) -> Classes:
    """Where colours alone are listed, what is transparent has no label."""
    values = [value for group in classes.values for value in members(group)]
    if TRANSPARENT in classes.ignore or not all(str(value)[0] == "#" for value in values):
        return classes
    if any(file.survey.used[0] == CLEAR for file in files):
        return dataclasses.replace(classes, ignore=(*classes.ignore, TRANSPARENT))
    return classes


def _survey(file: LabelFile, counts_components: bool) -> Survey:
    survey, codes, _ = file
    if codes.ndim == 3 and len(survey.used) <= _MOST_ORGANS:
        return survey
    if counts_components and survey.edges == "exact" and len(survey.used) > 1:
        survey = survey._replace(components=count_components(codes, survey.used))
    if survey.edges == "exact" and (survey.used[0] == CLEAR or len(survey.used) == 3):
        is_thin = are_thin(codes != survey.used[survey.counts.argmax()])
        survey = survey._replace(is_thin=is_thin)
    return survey


def _readable(paths: Iterable[Any], opened: Callable[[Any], LabelFile]) -> Iterator[LabelFile]:
    for path in with_progress(paths, "labels"):
        with contextlib.suppress(FileError):
            yield opened(path)


def find_classes(
    paths: Iterable[PathLike | Tensor],
    classes: Asked = None,
    ignore: Ignored = None,
    invert: bool = False,
) -> Classes:
    """The classes of a set of label files, so that ``read_label`` numbers them all alike.

    Files that cannot be read are passed over here, and raise when they are read.

    Args:
        paths: the label files, or labels that are in memory.
        classes: as in ``read_label``.
        ignore: as in ``read_label``.
        invert: as in ``read_label``.

    Returns:
        The ``Classes``.

    Raises:
        ValueError: if the labels do not fit ``classes``.
        FileError: if it is unclear what the values mean; the message says which argument settles
            it.

    Examples:
        >>> data.write_image(torch.tensor([[0, 1, 2, 9]], dtype=torch.uint8), "label.png")
        >>> data.find_classes(["label.png"], ignore=9)
        Classes(values=(0, 1, 2), ignore=(9,))
    """
    return classes_in(paths, open_label, classes, ignore, invert)


def classes_in(
    paths: Iterable[Any],
    opened: Callable[[Any], LabelFile],
    classes: Asked,
    ignore: Ignored,
    invert: bool,
) -> Classes:
    files = _readable(paths, opened)
    surveys = []
    if not isinstance(classes, (Classes, Sequence)):
        surveys = [_survey(file, counts_components=classes is None) for file in files]
    found = classes_of(surveys, classes, ignore, invert, alone=False)
    if isinstance(classes, Sequence):
        return _ignoring_the_unpainted(found, files)
    if surveys and classes is None:
        _refuse_strokes_on_a_layer(surveys, found)
    if surveys and not invert:
        _refuse_unclear_background(surveys, found)
        _refuse_black_on_white(surveys, found)
    warn_if_inverted(surveys, found)
    return found
