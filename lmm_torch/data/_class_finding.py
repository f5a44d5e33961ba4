"""Work out a set's classes from the values in its label files."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._checks.arguments import integer
from .._io.classes import BRIGHT_ON_BLACK, DRAWN_ON_WHITE, Classes, Value, check_values
from .._io.files import FileError
from ._label_file import CLEAR, COLOUR, Array, Survey, code_of, rgb_of, value_of

Asked = int | Sequence[Value] | Classes | None
Ignored = Value | Sequence[Value] | None
_VOID = 255


def as_values(given: Ignored) -> tuple[Value, ...]:
    values = () if given is None else (given,) if isinstance(given, (int, str)) else tuple(given)
    check_values(values)
    return values


def ignored_codes(survey: Survey, ignore: tuple[Value, ...]) -> list[int]:
    """In a palette file, a number is an index."""
    if survey.palette is None:
        return [code_of(value) for value in ignore]
    palette = survey.palette
    return [code_of(v) if isinstance(v, str) else palette.get(v, CLEAR - 1) for v in ignore]


def drawn_codes(survey: Survey, classes: Classes) -> Array:
    """For two tones: which of the codes in use are the foreground."""
    kept = ~np.isin(survey.used, ignored_codes(survey, classes.ignore))
    opaque = kept & (survey.used != CLEAR)
    if survey.used[0] == CLEAR and opaque.sum() <= 1:
        return opaque
    rgb, white = rgb_of(survey.used), 65535 if 255 < survey.used[-1] < COLOUR else 255
    tone = rgb.max(1)
    if classes.values == DRAWN_ON_WHITE:
        tone = np.where(opaque, (1 if survey.used[-1] == 1 else white) - rgb.min(1), 0)
    low, high = tone[kept].min(initial=np.inf), tone[kept].max(initial=0)
    # With one tone there is nothing to compare: 1 and strong tones are drawn, faint ones are not.
    return kept & (tone > ((low + high) / 2 if low < high else 0.5 if high <= 1 else 127))


def _is_mask(codes: list[int]) -> bool:
    """Whether the codes are black and white, in any of their spellings."""
    if set(codes) <= {0, 1}:
        return True
    low, high = min(codes), max(codes)
    if len(codes) > 2 or low < 0 or not (200 <= high <= 255 or high == 65535):
        return False
    return low in (0, high) or (low <= 8 and high < 255)


def _is_drawn_on_white(counts: Counter[int]) -> bool:
    """A colour on mostly white. Black on white cannot be told from a large white object."""
    rgb = rgb_of(list(counts))
    return bool(
        rgb[np.argmax(list(counts.values()))].min() > 230 and np.ptp(rgb, axis=1).max() > 64
    )


def _by_colour(counts: Counter[int]) -> list[Value]:
    """The background first; the order of the rest does not depend on how much each covers."""
    codes = sorted(counts, key=lambda code: (code != CLEAR, rgb_of([code]).sum(), code))
    if _is_drawn_on_white(counts) and CLEAR not in counts:
        codes.insert(0, codes.pop())
    return [value_of(code, True) for code in codes]


def _are_shades(found: list[int], alone: bool) -> bool:
    """Whether grey levels were spread out to be seen, and are not the class numbers themselves."""
    steps = np.diff(found)
    if len(found) == 2 and found[0] >= 0:
        return not alone or (found[0] == 0 and found[1] >= 128)
    if len(found) > 2 and steps.min() >= 30 and np.ptp(steps) <= 2:
        return True
    top = max((value for value in found if value != _VOID), default=0)
    return not alone and top >= 32 and len(found) < top / 8


def _by_number(found: list[int], count: int | None, alone: bool) -> tuple[list[int], list[int]]:
    """The values of the classes, and those that are guessed to be ignored."""
    void = [value for value in found if value < 0 or (value == _VOID and 254 not in found)]
    numbers = [value for value in found if value not in void]
    top = max(numbers, default=0)
    if count is not None and top < count:
        return list(range(count)), [value for value in void if not 0 <= value < count]
    if len(found) == count or (count is None and _are_shades(found, alone)):
        return found, []
    if count is not None:
        beyond = ", ".join(str(value) for value in numbers if value >= count)
        raise ValueError(
            f"with {count} classes the labels must hold 0 to {count - 1}, but they also hold "
            f"{beyond:.80}; name what is no class as ignore, or raise classes"
        )
    return list(range(max(top + 1, 2))), void


def _uses_indices(surveys: Sequence[Survey]) -> bool:
    """Tools that shrink files number each one's colours anew, and then only the colours count."""
    if any(survey.palette is None for survey in surveys):
        return False
    pairs = {pair for survey in surveys for pair in (survey.palette or {}).items()}
    return len({index for index, _ in pairs}) == len(pairs)


def _found(
    surveys: Sequence[Survey], count: int | None, ignore: tuple[Value, ...], alone: bool
) -> Classes:
    counts: Counter[int] = Counter()
    are_masks, indices = True, set()
    for survey in surveys:
        if survey.edges == "blurred":
            raise FileError(
                survey.path,
                "more than two classes blend into each other, as after JPEG or smooth resizing; "
                "save the labels exactly, or list the classes' values as classes",
            )
        kept = ~np.isin(survey.used, ignored_codes(survey, ignore))
        codes = survey.used[kept].tolist()
        counts.update(dict(zip(codes, survey.counts[kept].tolist(), strict=True)))
        are_masks &= survey.edges == "soft" or _is_mask(codes)
        indices |= {index for index, code in (survey.palette or {}).items() if code in codes}
    soft = next((survey for survey in surveys if survey.edges == "soft"), None)
    if soft and (not are_masks or (count or 2) > 2):
        if any(len(s.used) > 2 for s in surveys if s.edges == "exact") or (count or 2) > 2:
            raise FileError(soft.path, "it has two soft tones, but the set has more classes")
        are_masks = True
    by_index = _uses_indices(surveys)
    if are_masks and (count or 2) == 2 and not (by_index and alone and max(indices, default=0) > 1):
        on_white = soft is not None and _is_drawn_on_white(counts)
        return Classes(DRAWN_ON_WHITE if on_white else BRIGHT_ON_BLACK, ignore)
    if by_index and (len(counts) != 2 or max(indices) > 1):
        found = sorted(indices)
    elif max(counts, default=0) < COLOUR and CLEAR not in counts:
        found = sorted(counts)
    else:
        colours = _by_colour(counts)
        if len(colours) == 1:
            return Classes(BRIGHT_ON_BLACK, ignore)
        if count not in (None, len(colours)):
            raise ValueError(
                f"the labels have {len(colours)} colours, not {count}; list their colours as "
                f"classes, and any others as ignore: {', '.join(map(str, colours)):.200}"
            )
        return Classes(tuple(colours), ignore)
    values, void = _by_number(found, count, alone)
    if void and not alone:
        warnings.warn(
            f"the label value {', '.join(map(str, void))} is taken as ignore; give ignore or "
            "classes to say otherwise",
            stacklevel=4,
        )
    return Classes(tuple(values), ignore + tuple(void))


def _inverted(classes: Classes) -> Classes:
    if len(classes) != 2:
        raise ValueError(f"only labels of two classes can be inverted; these have {len(classes)}")
    if not classes.are_tones:
        return Classes(classes.values[::-1], classes.ignore)
    other = BRIGHT_ON_BLACK if classes.values == DRAWN_ON_WHITE else DRAWN_ON_WHITE
    return Classes(other, classes.ignore)


def classes_of(
    surveys: Sequence[Survey], asked: Asked, ignore: Ignored, invert: bool, alone: bool
) -> Classes:
    """``alone`` is for one file of an unknown set, whose numbers must then stay as they are."""
    ignored = as_values(ignore)
    if isinstance(asked, Classes):
        classes = Classes(asked.values, tuple(dict.fromkeys(asked.ignore + ignored)))
    elif isinstance(asked, Sequence):
        classes = Classes(as_values(asked), ignored)
    else:
        count = None if asked is None else max(integer(asked, "classes", 1), 2)
        classes = _found(surveys, count, ignored, alone)
    return _inverted(classes) if invert else classes


def warn_if_inverted(surveys: Sequence[Survey], classes: Classes) -> None:
    if not surveys or not classes.are_tones:
        return
    if all(s.counts[drawn_codes(s, classes)].sum() > s.counts.sum() / 2 for s in surveys):
        warnings.warn(
            f"the foreground covers most of every label, such as {surveys[0].path}; if they are "
            "drawn the other way round, pass invert=True (fit: --data.invert true; other commands: "
            "--invert-labels)",
            stacklevel=3,
        )
