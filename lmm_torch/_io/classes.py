"""What the values in a set's label files mean."""

import colorsys
import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .files import FileError, PathLike
from .terminal import escaped

# A pixel's *code* is its grey level, its colour packed above ``COLOUR``, or ``CLEAR``. A *value* is
# how a user spells a code.
Array = NDArray[Any]
Value = int | str
TRANSPARENT = "transparent"
OTHER = "other"
COLOUR = 1 << 30
CLEAR = -(1 << 30)
_IN_NO_FILE = CLEAR - 1
_GREY = 0x010101


def code_of(value: Value) -> int:
    if not isinstance(value, str):
        return value
    if value == TRANSPARENT:
        return CLEAR
    if value == OTHER:
        return _IN_NO_FILE
    packed = int(value[1:], 16)
    blue = packed & 255
    return blue if packed == blue * _GREY else COLOUR | packed


def value_of(code: int, as_colour: bool) -> Value:
    if code == CLEAR:
        return TRANSPARENT
    if code >= COLOUR:
        return f"#{code - COLOUR:06x}"
    return f"#{code * _GREY:06x}" if as_colour else code


def codes_as_text(codes: Iterable[int]) -> str:
    """For a message."""
    return ", ".join(str(value_of(code, as_colour=False)) for code in codes)


def rgb_of(codes: Any) -> Array:
    """``(n, 3)`` floats. What is transparent counts as black."""
    codes = np.asarray(codes, np.int64)[:, None]
    colours = (codes >> [16, 8, 0]) & 255
    greys = np.where(codes == CLEAR, 0, codes)
    return np.where(codes >= COLOUR, colours, greys).astype(float)


class Survey(NamedTuple):
    """A label file without its pixels."""

    path: PathLike
    used: Array  # The codes, rising.
    counts: Array
    # "exact"; "soft" for two tones that blend; "blurred" if it is unlike either.
    edges: str
    palette: dict[int, int] | None  # The code of each index in use.
    components: int = 0  # How many all codes but the lowest form, if they were counted.
    nodata: int | None = None  # As a TIFF declares it, if that value is in use.
    is_thin: bool = False  # Whether all but the commonest value is long and thin, if asked.

    def among(self, values: Iterable[Value]) -> Array:
        """Which of the codes in use have these values. In a palette file, a number is an index."""
        codes = []
        for value in values:
            if self.palette is not None and not isinstance(value, str):
                codes.append(self.palette.get(value, _IN_NO_FILE))
            else:
                codes.append(code_of(value))
        return np.isin(self.used, codes)


class LabelFile(NamedTuple):
    survey: Survey
    codes: Array
    indices: Array | None


Group = Value | tuple[Value, ...]
Colour = tuple[int, int, int]
BRIGHT_ON_BLACK = ("black", "drawn")
DRAWN_ON_WHITE = ("white", "drawn")
# Between the names of values that make one class.
AND = " + "
# In levels, summed over the channels.
_FAR = 90
_FIRST_COLOURS = (
    *("#000000", "#00e080", "#e6194b", "#4363d8", "#ffe119", "#f032e6", "#42d4f4"),
    *("#f58231", "#911eb4", "#9a6324", "#fabed4", "#469990", "#bfef45"),
)


def _rgb(colour: str) -> Colour:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue


def _is_colour(value: Group) -> bool:
    return isinstance(value, str) and bool(re.fullmatch("#[0-9a-fA-F]{6}", value))


def printable(name: str) -> str:
    """On one line, and with nothing that a terminal would obey."""
    return escaped(" ".join(name[:200].split()))


def members(group: Group) -> tuple[Value, ...]:
    return group if isinstance(group, tuple) else (group,)


def check_values(values: tuple[Value, ...]) -> None:
    for value in values:
        if not (type(value) is int or _is_colour(value) or value in (TRANSPARENT, OTHER)):
            raise ValueError(
                f'a label value is a whole number, "#rrggbb", "{TRANSPARENT}" or "{OTHER}"; '
                f"got {value!r:.80}"
            )


def _look_up(codes: Array, used: Array, numbers: Array) -> Array:
    if codes.dtype.kind != "u" or codes.dtype.itemsize > 2:
        return numbers[np.searchsorted(used, codes)]
    table = np.zeros(used[-1] + 1, numbers.dtype)
    table[used] = numbers
    return table[codes]


def _middle_of(tones: Array) -> float:
    low = tones.min(initial=np.inf)
    high = tones.max(initial=0)
    if low < high:
        return (low + high) / 2
    # With one tone there is nothing to compare: 1 and strong tones are drawn, faint ones are not.
    return 0.5 if high <= 1 else 127


@dataclasses.dataclass(frozen=True)
class Classes:
    """The classes of a labelled set, as ``find_classes`` gives them. ``len`` counts them.

    Attributes:
        values: what the files hold for class 0, 1, ...: a number (a grey level or a palette
            index), a colour ``"#rrggbb"``, ``"transparent"``, ``"other"`` for all that is not
            listed, or a tuple of several. ``("black", "drawn")`` and ``("white", "drawn")`` stand
            for two tones, divided halfway in each file.
        ignore: the values of pixels that are neither learnt from nor scored.
        names: one per class, if the set gives them.

    Raises:
        ValueError: if there are fewer than 2 classes, a value is listed twice, or the names are not
            as many.
    """

    values: tuple[Group, ...] = BRIGHT_ON_BLACK
    ignore: tuple[Value, ...] = ()
    names: tuple[str, ...] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        listed = tuple(value for group in self.values for value in members(group))
        check_values(self.ignore if self.are_tones else listed + self.ignore)
        if not 2 <= len(self) < 65535 or len(set(listed)) < len(listed) or () in self.values:
            raise ValueError(f"classes need 2 to 65534 different values, got {self.values!s:.99}")
        names = self.names
        if names is not None and (len(names) != len(self) or {*map(type, names)} != {str}):
            raise ValueError(f"{len(self)} classes need as many names, got {names!s:.99}")

    def named(self, name_of: Mapping[Any, str]) -> "Classes":
        """With names, if ``name_of`` has one for every value."""
        groups = [members(group) for group in self.values]
        name_of = {OTHER: OTHER, **name_of}
        if not all(value in name_of for group in groups for value in group):
            return self
        names = tuple(AND.join(name_of[value] for value in group) for group in groups)
        return dataclasses.replace(self, names=names)

    def title(self, number: int) -> str:
        """A class's number, and its name if it has one."""
        return f"{number} {printable(self.names[number])}" if self.names else str(number)

    @property
    def titles(self) -> list[Any]:
        """What a table calls each class: its name, or else its value in the labels."""
        if self.names:
            return list(self.names)
        if len(self) == 2 and self.values[1] != 2:
            return [0, 1]
        return [str(value) if isinstance(value, tuple) else value for value in self.values]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def are_tones(self) -> bool:
        """Whether the labels are two tones, whose edges may be soft."""
        return self.values in (BRIGHT_ON_BLACK, DRAWN_ON_WHITE)

    @property
    def ignore_index(self) -> int:
        """The class number that ignored pixels get: 255, unless that is a class."""
        return 255 if len(self) <= 255 else 65535

    @property
    def palette(self) -> list[Colour]:
        """A colour to show each class in: its own, if the labels have colours."""
        if len(self) > 2 and all(map(_is_colour, self.values)):
            return [_rgb(str(value)) for value in self.values]
        colours = [_rgb(colour) for colour in _FIRST_COLOURS[: len(self)]]
        for n in range(len(colours), len(self)):
            shade = colorsys.hsv_to_rgb(n * 0.618 % 1, 1 - n % 3 * 0.25, 255 - n % 4 * 40)
            colours.append((int(shade[0]), int(shade[1]), int(shade[2])))
        return colours

    @property
    def mask_values(self) -> list[int]:
        """What a written mask holds for each class.

        That is its number; or its value in the labels, if these differ only by what is ignored.
        """
        values = [value for value in self.values if isinstance(value, int) and 0 <= value < 256]
        if len(values) == len(self) and set(range(max(values))) <= {*values, *self.ignore}:
            return values if values == sorted(values) else list(range(len(self)))
        return list(range(len(self)))

    def inverted(self) -> "Classes":
        """With the foreground and the background swapped."""
        if len(self) != 2:
            raise ValueError(f"only labels of two classes can be inverted; these have {len(self)}")
        if self.are_tones:
            other = BRIGHT_ON_BLACK if self.values == DRAWN_ON_WHITE else DRAWN_ON_WHITE
            return Classes(other, self.ignore)
        names = None if self.names is None else self.names[::-1]
        return Classes(self.values[::-1], self.ignore, names)

    def foreground_in(self, survey: Survey) -> Array:
        """For two classes: which of the codes that a file uses are the foreground."""
        if not self.are_tones:
            return survey.among(members(self.values[1]))
        kept = ~survey.among(self.ignore)
        opaque = kept & (survey.used != CLEAR)
        if survey.used[0] == CLEAR and opaque.sum() <= 1:
            return opaque
        rgb = rgb_of(survey.used)
        tone = rgb.max(1)
        if self.values == DRAWN_ON_WHITE:
            white = 65535 if 255 < survey.used[-1] < COLOUR else 255
            if survey.used[-1] == 1:
                white = 1
            tone = np.where(opaque, white - rgb.min(1), 0)
        return kept & (tone > _middle_of(tone[kept]))

    def numbers_in(self, file: LabelFile) -> Array:
        """The class number of each pixel of a label file."""
        if self.are_tones:
            return self._by_tone(file)
        number_of: dict[Value, int] = {}
        for number, group in enumerate(self.values):
            number_of |= dict.fromkeys(members(group), number)
        if file.survey.edges != "exact" and OTHER not in number_of:
            return self._by_nearest_value(file, number_of)
        return self._by_value(file, number_of)

    def _by_tone(self, file: LabelFile) -> Array:
        survey = file.survey
        ignored = survey.among(self.ignore)
        if survey.edges == "blurred" or (survey.edges == "exact" and (~ignored).sum() > 2):
            raise FileError(survey.path, "it holds more than the two classes that were expected")
        numbers = self.foreground_in(survey).astype(np.uint16)
        numbers[ignored] = self.ignore_index
        return _look_up(file.codes, survey.used, numbers)

    def _by_nearest_value(self, file: LabelFile, number_of: dict[Value, int]) -> Array:
        listed = [*number_of, *self.ignore]
        numbers = [*number_of.values(), *[self.ignore_index] * len(self.ignore)]
        colours = rgb_of([code_of(value) for value in listed])
        distances = np.abs(rgb_of(file.survey.used)[:, None] - colours).sum(2)
        counts = file.survey.counts
        if counts[distances.min(1) > _FAR].sum() > counts.sum() / 3:
            raise FileError(
                file.survey.path, "much of it is far from every class's value, as in a photograph"
            )
        nearest = np.array(numbers, np.uint16)[distances.argmin(1)]
        return _look_up(file.codes, file.survey.used, nearest)

    def _by_value(self, file: LabelFile, number_of: dict[Value, int]) -> Array:
        survey, codes, indices = file
        used = survey.used
        ignored = survey.among(self.ignore)
        if indices is not None and survey.palette and isinstance(next(iter(number_of)), int):
            ignored_codes = set(used[ignored].tolist())
            codes = indices
            used = np.array(sorted(survey.palette))
            ignored = np.array([survey.palette[index] in ignored_codes for index in used])
        by_code = {code_of(value): number for value, number in number_of.items()}
        other = number_of.get(OTHER)
        if other is not None and 0 in by_code:
            by_code.setdefault(CLEAR, by_code[0])
        unknown = [code for code in used[~ignored].tolist() if code not in by_code]
        if unknown and other is None:
            raise FileError(
                survey.path,
                f"it holds {codes_as_text(unknown[:5])}, which is none of the {len(self)} "
                "classes; name it as ignore, or give other classes",
            )
        numbers = np.array([by_code.get(code, other or 0) for code in used.tolist()], np.uint16)
        numbers[ignored] = self.ignore_index
        return _look_up(codes, used, numbers)


def asked_classes(classes: Any, instances: bool) -> Any:
    """Instances are the two classes 0 and all else."""
    if instances and classes is not None:
        raise ValueError("give instances or classes, not both")
    return (0, OTHER) if instances else classes
