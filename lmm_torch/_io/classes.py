"""What the values in a set's label files mean."""

import colorsys
import dataclasses
import re

Value = int | str
Colour = tuple[int, int, int]
BRIGHT_ON_BLACK, DRAWN_ON_WHITE = ("black", "drawn"), ("white", "drawn")
TRANSPARENT = "transparent"
_FIRST_COLOURS = (
    *("#000000", "#00e080", "#e6194b", "#4363d8", "#ffe119", "#f032e6", "#42d4f4"),
    *("#f58231", "#911eb4", "#9a6324", "#fabed4", "#469990", "#bfef45"),
)


def _rgb(colour: str) -> Colour:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue


def _is_colour(value: Value) -> bool:
    return isinstance(value, str) and bool(re.fullmatch("#[0-9a-fA-F]{6}", value))


def check_values(values: tuple[Value, ...]) -> None:
    for value in values:
        if not (type(value) is int or _is_colour(value) or value == TRANSPARENT):
            raise ValueError(
                f'a label value is a whole number, "#rrggbb" or "{TRANSPARENT}"; got {value!r}'
            )


@dataclasses.dataclass(frozen=True)
class Classes:
    """The classes of a labelled set, as ``find_classes`` gives them. ``len`` counts them.

    Attributes:
        values: what the files hold for class 0, 1, ...: a number (a grey level or a palette
            index), a colour ``"#rrggbb"``, or ``"transparent"``. ``("black", "drawn")`` and
            ``("white", "drawn")`` stand for two tones, parted halfway in each file.
        ignore: the values of pixels that are neither learnt from nor scored.
    """

    values: tuple[Value, ...] = BRIGHT_ON_BLACK
    ignore: tuple[Value, ...] = ()

    def __post_init__(self) -> None:
        check_values(self.ignore if self.are_tones else self.values + self.ignore)
        if not 2 <= len(set(self.values)) == len(self.values) < 65535:
            raise ValueError(f"classes need 2 to 65534 different values, got {self.values!s:.99}")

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
