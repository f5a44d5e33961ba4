"""Scores and measurements as CSV and JSON."""

import codecs
import contextlib
import csv
import io
import json
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from .._io.files import FileError, Results, cause_of, write_files
from .._io.pixel_size import declared_pixel_size
from .._io.terminal import escaped, say
from ..segmentation import Measurement, measure

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH += "(uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?"
# A spreadsheet would turn such a name into a number, a date, a truth value or an error.
_NO_TEXT = re.compile(
    rf"[\d\W]*\d[\d\We]*( ?[ap]m)?|{_MONTH}\W*\d[\d\W]*|\d[\d\W]*{_MONTH}[\d\W]*"
    r"|true|false|#[\w/]+[!?]|#n/a",
    re.IGNORECASE,
)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        is_formula = value.lstrip(" ").startswith(_FORMULA_STARTS)
        text = escaped(value)
        return f"'{text}" if is_formula or _NO_TEXT.fullmatch(text.strip()) else text
    if math.isnan(value):
        return ""
    # An area in square metres may lie far below the sixth decimal.
    return float(f"{value:.4g}") if 0 < abs(value) < 1e-3 else round(value, 6)


def csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def csv_header(names: Iterable[str]) -> bytes:
    # The byte-order mark is how Excel knows that accents are UTF-8.
    return codecs.BOM_UTF8 + csv_lines([names])


def as_csv(rows: Sequence[dict[str, Any]]) -> bytes:
    return csv_header(rows[0]) + csv_lines(row.values() for row in rows)


def as_json(report: Any) -> str:
    """JSON has no NaN, so what is undefined becomes null."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None))


OBJECTS = "measurements.csv"
SUMMARY = "summary.csv"
_COLUMNS = {
    OBJECTS: ("file", "class", "object", *Measurement._fields[1:]),
    SUMMARY: ("file", "class", "count", "area", "length"),
}


@contextlib.contextmanager
def _appended(table: Path, lines: bytes) -> Iterator[None]:
    """They are taken out again if anything fails or interrupts."""
    size = table.stat().st_size if table.exists() else 0
    try:
        try:
            with table.open("ab") as file:
                file.write(lines if size else csv_header(_COLUMNS[table.name]) + lines)
        except OSError as error:
            raise FileError(table, f"cannot be written ({cause_of(error)})") from error
        yield
    except BaseException:
        if size:
            with table.open("ab") as file:
                file.truncate(size)
        else:
            table.unlink(missing_ok=True)
        raise


class Tables:
    """They grow picture by picture, so at any moment they agree with the files beside them.

    ``outdated`` are the files of an earlier run that go when the tables do.
    """

    def __init__(
        self,
        folder: Path,
        results: Results,
        pictures: Iterable[Path],
        outdated: Iterable[Path],
        pixel_size: Sequence[float] | None,
    ) -> None:
        if pixel_size and not (len(pixel_size) <= 2 and all(0 < n < math.inf for n in pixel_size)):
            raise ValueError("--pixel-size must be a positive number, or a width and a height")
        self.paths = [folder / name for name in _COLUMNS]
        results.check(*self.paths)
        self.results = results
        self.outdated = [*self.paths, *outdated] if results.overwrite else []
        self.namesakes = Counter(path.name for path in pictures)
        self.pixel_size = pixel_size
        self.count: int | None = None

    def measure(self, picture: Path, mask: Tensor, region: Tensor | None) -> list[Measurement]:
        declared = None if self.pixel_size else declared_pixel_size(picture)
        if declared:
            width, height, unit = declared
            size = f"{width:g}" if width == height else f"{width:g},{height:g}"
            warnings.warn(
                f"it declares a pixel size of {size} {unit}, but the tables are in pixels; to "
                f"measure in that unit, give --pixel-size {size}",
                stacklevel=1,
            )
        return measure(mask, (self.pixel_size or [1])[::-1], region)

    def _lines(self, picture: Path, rows: list[Measurement], titles: Sequence[Any]) -> list[bytes]:
        file = picture.name if self.namesakes[picture.name] == 1 else str(picture)
        objects = []
        totals = [[0, 0.0, 0.0] for _ in titles]
        for number, row in enumerate(rows, 1):
            objects.append([file, titles[row.class_number], number, *row[1:]])
            count, area, length = totals[row.class_number]
            totals[row.class_number] = [count + 1, area + row.area, length + row.length]
        summary = [[file, title, *total] for title, total in zip(titles, totals, strict=True)]
        return [csv_lines(objects), csv_lines(summary[1:])]

    def add(
        self,
        picture: Path,
        rows: list[Measurement],
        titles: Sequence[Any],
        files: dict[Path, bytes],
    ) -> None:
        """Write a picture's rows and its files: all, or none. ``titles`` has one for each class."""
        self.results.check(*files)
        for path in self.outdated:
            with contextlib.suppress(FileError):  # An input stays.
                self.results.check(path)
                path.unlink(missing_ok=True)
        self.outdated = []
        with contextlib.ExitStack() as undo:
            for table, lines in zip(self.paths, self._lines(picture, rows, titles), strict=True):
                undo.enter_context(_appended(table, lines))
            try:
                write_files(files)
            except BaseException:
                for path in filter(Path.is_file, files):
                    path.unlink()
                raise
        self.count = (self.count or 0) + len(rows)

    def report(self) -> None:
        if self.count is not None:
            objects, summary = self.paths
            say(f"{self.count} objects measured in {objects}; totals in {summary}", out=True)
