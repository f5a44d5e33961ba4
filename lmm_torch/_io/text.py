"""Read the text files that people and their tools write."""

import json
from pathlib import Path
from typing import Any

from .files import FileError, PathLike, cause_of

MEGABYTE = 2**20
_MOST_VALUES = 500_000


def _read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        size = Path(path).stat().st_size
        if size > limit:
            raise FileError(
                path, f"at {size / MEGABYTE:.0f} MB it is past the limit of {limit // MEGABYTE} MB"
            )
        return Path(path).read_bytes()
    except OSError as error:
        raise FileError(path, f"cannot be read ({cause_of(error)})") from error


def read_text(path: PathLike, limit: int = 16 * MEGABYTE) -> str:
    """In any encoding of Unicode. A legacy code page cannot be told, and is refused."""
    raw = _read_bytes(path, limit)
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeError as error:
        raise FileError(path, "its text is not UTF-8; save it as UTF-8") from error


def read_lines(path: PathLike) -> list[tuple[int, str]]:
    """Each line that is neither blank nor a comment, trimmed, with its number."""
    lines = enumerate((line.strip() for line in read_text(path).splitlines()), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def read_json(path: PathLike, limit: int, **options: Any) -> dict[str, Any]:
    text = read_text(path, limit)
    try:
        content = json.loads(text, **options)
    except RecursionError as error:
        raise FileError(path, "its JSON is nested too deeply") from error
    except ValueError as error:
        raise FileError(path, f"not valid JSON: {error!s:.200}") from error
    if not isinstance(content, dict):
        raise FileError(path, "its JSON must be an object")
    return content


def _count_values(content: Any, counts: dict[int, int]) -> int:
    """As if each alias were written out."""
    if not isinstance(content, (list, dict)):
        return 1
    if id(content) not in counts:
        parts = content.values() if isinstance(content, dict) else content
        counts[id(content)] = 1 + sum(_count_values(part, counts) for part in parts)
    return counts[id(content)]


def read_yaml(path: PathLike, loader: Any = None) -> Any:
    """By default every scalar stays text, so that a class called ``no`` keeps its name."""
    import yaml  # Few commands need it.

    text = read_text(path, MEGABYTE)
    try:
        content = yaml.load(text, loader or yaml.BaseLoader)
        if _count_values(content, {}) > _MOST_VALUES:
            raise FileError(path, f"its aliases stand for more than {_MOST_VALUES:,} values")
        return content
    except RecursionError as error:
        raise FileError(path, "its YAML is nested too deeply") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", error)
        raise FileError(path, f"not valid YAML{where}: {problem!s:.200}") from error
