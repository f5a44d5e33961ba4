"""The table that ``segment --measure`` writes."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from torch import Tensor

from .._io.classes import Classes, printable
from ..segmentation import Measurement, measure
from ._tables import as_csv

_COLUMNS = ("file", "class", "object", *Measurement._fields[1:])
# A spreadsheet would turn such a name into a number or a date.
_LIKE_A_NUMBER = re.compile(r"[\d\W]*\d[\d\WeE]*")


class Measurements:
    FILE = "measurements.csv"

    def __init__(self, classes: Classes | None, pixel_size: float | None) -> None:
        self.classes = classes
        self.pixel_size = 1.0 if pixel_size is None else pixel_size
        if not 0 < self.pixel_size < math.inf:
            raise ValueError(f"--pixel-size must be a positive number, got {pixel_size}")
        self.found: dict[Path, list[Measurement]] = {}

    def add(self, path: Path, mask: Tensor) -> None:
        self.found[path] = measure(mask, self.pixel_size)

    def _class(self, number: int) -> Any:
        if self.classes is None:
            return number
        if not self.classes.names:
            return self.classes.mask_values[number]
        name = printable(self.classes.names[number])
        return f"'{name}" if _LIKE_A_NUMBER.fullmatch(name) else name

    def as_csv(self) -> bytes:
        namesakes = Counter(path.name for path in self.found)
        rows = []
        for path, objects in self.found.items():
            file = path.name if namesakes[path.name] == 1 else str(path)
            for count, (number, *sizes) in enumerate(objects, 1):
                cells = [file, self._class(number), count, *sizes]
                rows.append(dict(zip(_COLUMNS, cells, strict=True)))
        return as_csv(rows, _COLUMNS)
