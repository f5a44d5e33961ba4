"""Tables as CSV and JSON."""

import codecs
import csv
import io
import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._io.files import FileError, Results, prepare_folder
from .._io.terminal import escaped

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
    names = list(dict.fromkeys(name for row in rows for name in row))
    return csv_header(names) + csv_lines(
        [row.get(name, math.nan) for name in names] for row in rows
    )


def prepare_table(path: Path, results: Results) -> None:
    """Fail before any work if it cannot be written."""
    if path.is_dir():
        raise FileError(path, "it is a folder; a table takes a file name")
    prepare_folder(path.parent)
    results.check(path)


def as_json(report: Any) -> str:
    """JSON has no NaN, so what is undefined becomes null."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None))
