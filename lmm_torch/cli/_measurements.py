"""The tables of objects that ``measure`` and ``segment --measure`` write."""

import collections
import contextlib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._io.files import FileError, Results, write_files
from .._io.pixel_size import PixelSize, declared_pixel_size, given_size, trusted
from .._io.terminal import say
from ..segmentation import Measurement
from ._tables import csv_header, csv_lines

OBJECTS = "measurements.csv"
SUMMARY = "summary.csv"
_HEADERS = {
    OBJECTS: csv_header(["file", "class", "object", *Measurement._fields[1:], "unit"]),
    SUMMARY: csv_header(["file", "class", "count", "area", "length", "unit"]),
}


class Objects(NamedTuple):
    """Those of one picture. ``numbers`` names each in the table and in the overlay."""

    rows: list[Measurement]
    numbers: Sequence[int]
    unit: str


def _first_cell(file: str) -> bytes:
    return csv_lines([[file]]).rstrip()


def _earlier_lines(table: Path, cells: Iterable[bytes]) -> dict[bytes, bytes]:
    """By their first cell, if that is one of these, and the table is still in our own form."""
    found: dict[bytes, list[bytes]] = {cell: [] for cell in cells}
    lines = table.read_bytes().splitlines(keepends=True) if table.is_file() else []
    if lines[:1] == [_HEADERS[table.name]]:
        for line in lines[1:]:
            cell = re.match(rb'"(?:[^"]|"")*"', line)
            if cell and cell[0] in found and line.endswith(b"\n"):
                found[cell[0]].append(line)
    return {cell: b"".join(own) for cell, own in found.items()}


class Tables:
    """They are written together with the pictures' files, and after them, so they never run ahead.

    The rows and files of an earlier run stay until their picture's new ones are ready.
    """

    def __init__(
        self,
        folder: Path,
        results: Results,
        pictures: Sequence[Path],
        pixel_size: Sequence[float] | None,
    ) -> None:
        self.given_size = given_size(pixel_size)
        paths = [folder / name for name in _HEADERS]
        results.check(*paths)
        self.results = results
        namesakes = collections.Counter(path.name for path in pictures)
        self.names = {
            path: path.name if namesakes[path.name] == 1 else str(path) for path in pictures
        }
        cells = [_first_cell(name) for name in self.names.values()]
        self.lines = {path: _earlier_lines(path, cells) for path in paths}
        self.count: int | None = None
        self._waiting: dict[Path, bytes] = {}
        self._outdated: list[Path] = []
        self._bytes_until_written = 0

    def pixel_size(self, *files: Path) -> PixelSize:
        """The one that was given, or else that the first of these files declares."""
        declared = filter(None, map(declared_pixel_size, dict.fromkeys(files)))
        return self.given_size or trusted(next(declared, None))

    def _lines_of(self, file: str, objects: Objects, titles: Sequence[Any]) -> list[bytes]:
        listed = []
        totals = [[0, 0.0, 0.0] for _ in titles]
        for number, row in zip(objects.numbers, objects.rows, strict=True):
            listed.append([file, titles[row.class_number], number, *row[1:], objects.unit])
            count, area, length = totals[row.class_number]
            totals[row.class_number] = [count + 1, area + row.area, length + row.length]
        pairs = zip(titles[1:], totals[1:], strict=True)
        return [
            csv_lines(listed),
            csv_lines([file, name, *sums, objects.unit] for name, sums in pairs),
        ]

    def add(
        self,
        picture: Path,
        objects: Objects,
        titles: Sequence[Any],
        files: dict[Path, bytes],
        outdated: Iterable[Path] = (),
    ) -> None:
        """A picture's rows and its files: all, or none. ``titles`` has one for each class.

        ``outdated`` are files of an earlier run that have no successor.
        """
        self.results.check(*files)
        name = self.names[picture]
        cell = _first_cell(name)
        before = [lines[cell] for lines in self.lines.values()]
        self._set_lines(cell, self._lines_of(name, objects, titles))
        # Writing the tables after each of many small pictures would take quadratic time.
        self._bytes_until_written -= sum(map(len, files.values()))
        if self._bytes_until_written > 0:
            self._waiting |= files
        else:
            try:
                self._write(files)
            except BaseException:
                self._set_lines(cell, before)
                raise
        self._outdated += [path for path in outdated if path not in files]
        self.count = (self.count or 0) + len(objects.rows)

    def _set_lines(self, cell: bytes, new: list[bytes]) -> None:
        for lines, own in zip(self.lines.values(), new, strict=True):
            lines[cell] = own

    def _write(self, files: dict[Path, bytes]) -> None:
        tables = {
            path: _HEADERS[path.name] + b"".join(lines.values())
            for path, lines in self.lines.items()
        }
        write_files(self._waiting | files | tables)
        self._waiting = {}
        self._bytes_until_written = sum(map(len, tables.values()))

    def __enter__(self) -> "Tables":
        return self

    def __exit__(self, *_: object) -> None:
        """Also after an interruption, write what is ready."""
        if self._waiting:
            self._write({})
        for path in self._outdated:
            with contextlib.suppress(FileError):  # An input stays.
                self.results.check(path)
                path.unlink(missing_ok=True)
        if self.count is not None:
            objects, summary = self.lines
            say(f"{self.count} objects measured in {objects}; totals in {summary}", out=True)
