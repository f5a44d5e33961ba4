"""Scores as CSV and JSON."""

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # Keep a spreadsheet from running a name.
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    if math.isnan(value):
        return ""
    # An area in square metres may lie far below the sixth decimal.
    return float(f"{value:.4g}") if 0 < abs(value) < 1e-3 else round(value, 6)


def as_csv(rows: Sequence[dict[str, Any]], header: Sequence[str] = ()) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([list(header or rows[0]), *(map(_cell, row.values()) for row in rows)])
    # The byte-order mark is how Excel knows that accents are UTF-8.
    return text.getvalue().encode("utf-8-sig", "replace")


def as_json(report: Any) -> str:
    """JSON has no NaN, so what is undefined becomes null."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None))
