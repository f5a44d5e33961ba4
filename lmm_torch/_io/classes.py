"""What the values in a set's label files mean."""

import colorsys
import dataclasses
import re
from collections.abc import Mapping
from typing import Any

Value = int | str
Group = Value | tuple[Value, ...]
Colour = tuple[int, int, int]
BRIGHT_ON_BLACK = ("black", "drawn")
DRAWN_ON_WHITE = ("white", "drawn")
TRANSPARENT = "transparent"
OTHER = "other"
# Between the names of values that make one class.
AND = " + "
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
    return "".join(c if c.isprintable() else "?" for c in " ".join(name[:200].split()))


def members(group: Group) -> tuple[Value, ...]:
    return group if isinstance(group, tuple) else (group,)


def check_values(values: tuple[Value, ...]) -> None:
    for value in values:
        if not (type(value) is int or _is_colour(value) or value in (TRANSPARENT, OTHER)):
            raise ValueError(
                f'a label value is a whole number, "#rrggbb", "{TRANSPARENT}" or "{OTHER}"; '
                f"got {value!r:.80}"
            )


@dataclasses.dataclass(frozen=True)
class Classes:
    """The classes of a labelled set, as ``find_classes`` gives them. ``len`` counts them.

    Attributes:
        values: what the files hold for class 0, 1, ...: a number (a grey level or a palette
            index), a colour ``"#rrggbb"``, ``"transparent"``, ``"other"`` for all that is not
            listed, or a tuple of several. ``("black", "drawn")`` and ``("white", "drawn")`` stand
            for two tones, parted halfway in each file.
        ignore: the values of pixels that are neither learnt from nor scored.
        names: one per class, if the set gives them.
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


def asked_classes(classes: Any, instances: bool) -> Any:
    """Instances are the two classes 0 and all else."""
    if instances and classes is not None:
        raise ValueError("give instances or classes, not both")
    return (0, OTHER) if instances else classes
