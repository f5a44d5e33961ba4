"""The tables of objects that ``measure`` and ``segment --measure`` write."""

import collections
import contextlib
import math
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._io.files import FileError, Results, write_files
from .._io.pixel_size import PixelSize, given_size, trusted
from .._io.terminal import say
from ._measured import Measured
from ._tables import csv_header, csv_lines

OBJECTS = "measurements.csv"
SUMMARY = "summary.csv"
BRANCHES = "branches.csv"
_SIZES = ("area", "length", "mean_width", "max_width", "ends")
_OF_BRANCHES = ("length", "width", "min_width", "tortuosity")
_NODES = ("node_0", "node_1", "degree_0", "degree_1")
# By its name, a value for each row.
Columns = dict[str, list[Any]]


def _first_cell(file: str) -> bytes:
    return csv_lines([[file]]).rstrip()


class _Table:
    """Each picture's lines. One with more bands than those before adds columns at the end."""

    def __init__(self, path: Path, names: list[str], cells: Iterable[bytes]) -> None:
        self.path = path
        self.names = names
        # By their first cell: the lines, and how many columns they have.
        self.lines: dict[bytes, tuple[bytes, int]] = dict.fromkeys(cells, (b"", 0))
        self._earlier_names: list[str] = []
        if path.is_file():
            self._keep_earlier_lines(*path.read_bytes().splitlines(keepends=True))

    def _keep_earlier_lines(self, header: bytes = b"", *lines: bytes) -> None:
        """Those of our pictures, if the table is still in our own form."""
        names = [name.decode() for name in re.findall(rb'"(\w+)"', header)]
        fits = names[: len(self.names)] == self.names and ("z" in names) == ("z" in self.names)
        if header != csv_header(names) or not fits:
            return
        self._earlier_names = names
        found: dict[bytes, list[bytes]] = {cell: [] for cell in self.lines}
        for line in lines:
            cell = re.match(rb'"(?:[^"]|"")*"', line)
            if cell and cell[0] in found and line.endswith(b"\r\n"):
                found[cell[0]].append(line)
        self.lines = {cell: (b"".join(own), len(names)) for cell, own in found.items()}

    def encode(self, file: str, columns: Columns) -> tuple[bytes, int]:
        self.names = list(dict.fromkeys([*self.names, *columns]))
        count = len(columns["class"])
        cells = [columns.get(name, [math.nan] * count) for name in self.names[1:]]
        return csv_lines(zip([file] * count, *cells, strict=True)), len(self.names)

    def content(self) -> bytes:
        width = max(width if lines else 0 for lines, width in self.lines.values())
        names = self.names if width <= len(self.names) else self._earlier_names
        padded = (
            lines.replace(b"\r\n", b',""' * (len(names) - width) + b"\r\n")
            for lines, width in self.lines.values()
        )
        return csv_header(names) + b"".join(padded)


def _places(points: Tensor, axes: str, prefix: str = "") -> Columns:
    return {prefix + axis: points[:, axes.index(axis)].tolist() for axis in sorted(axes)}


def _object_columns(found: Measured, titles: Sequence[Any]) -> Columns:
    table = found.objects
    columns: Columns = {"class": [titles[number] for number in found.classes], "object": found.ids}
    columns |= {name: table[name].tolist() for name in _SIZES}
    columns |= _places(table["centroid"], found.axes)
    columns["touches_border"] = table["touches_border"].tolist()
    columns["unit"] = [found.unit] * len(found.ids)
    return columns | {name: column.tolist() for name, column in found.intensities.items()}


def _summary_columns(found: Measured, titles: Sequence[Any]) -> Columns:
    classes = np.array(found.classes, np.int64)
    columns: Columns = {"class": list(titles[1:])}
    columns["count"] = np.bincount(classes, minlength=len(titles))[1:].tolist()
    for name in ("area", "length"):
        columns[name] = np.bincount(classes, found.objects[name].numpy(), len(titles))[1:].tolist()
    return columns | {"unit": [found.unit] * (len(titles) - 1)}


def _branch_columns(found: Measured, titles: Sequence[Any]) -> Columns:
    table = found.branches
    rows = (table["label"] - 1).tolist()
    columns: Columns = {"class": [titles[found.classes[row]] for row in rows]}
    columns["object"] = [found.ids[row] for row in rows]
    columns |= {name: table[name].tolist() for name in ("branch", *_OF_BRANCHES)}
    columns |= zip(_NODES, torch.cat([table["nodes"], table["degrees"]], 1).T.tolist(), strict=True)
    for end in ("start", "end"):
        columns |= _places(table[end], found.axes, f"{end}_")
    return columns | {"unit": [found.unit] * len(rows)}


_COLUMNS = {OBJECTS: _object_columns, SUMMARY: _summary_columns, BRANCHES: _branch_columns}


def _headers(has_volumes: bool, has_branches: bool) -> dict[str, list[str]]:
    objects = ["file", "class", "object", *_SIZES, "x", "y", "touches_border", "unit"]
    headers = {OBJECTS: objects, SUMMARY: ["file", "class", "count", "area", "length", "unit"]}
    if has_volumes:
        objects.append("z")
    if has_branches:
        axes = "xyz" if has_volumes else "xy"
        ends = [f"{end}_{axis}" for end in ("start", "end") for axis in axes]
        headers[BRANCHES] = [*objects[:3], "branch", *_OF_BRANCHES, *_NODES, *ends, "unit"]
    return headers


class Tables:
    """They are written together with the pictures' files, and after them, so they never run ahead.

    The rows and files of an earlier run stay until their picture's new ones are ready.
    """

    def __init__(
        self,
        arguments: Namespace,
        results: Results,
        pictures: Sequence[Path],
        has_volumes: bool = False,
    ) -> None:
        self.given_size = given_size(arguments.pixel_size)
        if arguments.prune is not None and not (arguments.branches and arguments.prune >= 0):
            raise ValueError("--prune takes a length of at least 0, and goes with --branches")
        self.prune = (arguments.prune or 0) if arguments.branches else None
        headers = _headers(has_volumes, arguments.branches)
        results.check(*(arguments.out / name for name in headers))
        if not arguments.branches and (arguments.out / BRANCHES).exists():
            raise FileError(arguments.out / BRANCHES, "it would no longer agree; add --branches")
        self.results = results
        namesakes = collections.Counter(path.name for path in pictures)
        self.names = {
            path: path.name if namesakes[path.name] == 1 else str(path) for path in pictures
        }
        cells = [_first_cell(name) for name in self.names.values()]
        self.tables = [_Table(arguments.out / name, headers[name], cells) for name in headers]
        self.count: int | None = None
        self._waiting: dict[Path, bytes] = {}
        self._has_news = False
        self._outdated: list[Path] = []
        self._bytes_until_written = 0

    def size_to_use(self, *declared: PixelSize | None) -> PixelSize:
        """The one that was given, or else the first that is declared."""
        return self.given_size or trusted(next(filter(None, declared), None))

    def add(
        self,
        picture: Path,
        found: Measured,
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
        before = [table.lines[cell] for table in self.tables]
        new = [
            table.encode(name, _COLUMNS[table.path.name](found, titles)) for table in self.tables
        ]
        self._set_lines(cell, new)
        # Writing the tables after each of many small pictures would take quadratic time.
        self._bytes_until_written -= sum(map(len, files.values())) + len(new[0][0])
        if self._bytes_until_written > 0:
            self._waiting |= files
            self._has_news = True
        else:
            try:
                self._write(files)
            except BaseException:
                self._set_lines(cell, before)
                raise
        self._outdated += [path for path in outdated if path not in files]
        self.count = (self.count or 0) + len(found.ids)

    def _set_lines(self, cell: bytes, new: list[tuple[bytes, int]]) -> None:
        for table, own in zip(self.tables, new, strict=True):
            table.lines[cell] = own

    def _write(self, files: dict[Path, bytes]) -> None:
        tables = {table.path: table.content() for table in self.tables}
        write_files(self._waiting | files | tables)
        self._waiting = {}
        self._has_news = False
        self._bytes_until_written = sum(map(len, tables.values()))

    def __enter__(self) -> "Tables":
        return self

    def __exit__(self, *_: object) -> None:
        """Also after an interruption, write what is ready."""
        if self._has_news:
            self._write({})
        for path in self._outdated:
            with contextlib.suppress(FileError):  # An input stays.
                self.results.check(path)
                path.unlink(missing_ok=True)
        if self.count is not None:
            objects, summary, *branches = (table.path for table in self.tables)
            say(f"{self.count} objects measured in {objects}; totals in {summary}", out=True)
            say(*(f"Their branches are in {path}" for path in branches), out=True)
