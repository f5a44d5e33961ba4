"""Print text that holds users' names for things."""

import sys
from typing import TextIO


def escaped(text: object) -> str:
    """With nothing that a terminal would obey, a line break included."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def say(*lines: object, file: TextIO | None = None) -> None:
    """On stderr by default. What its encoding lacks is spelt out."""
    file = file or sys.stderr
    encoding = file.encoding or "utf-8"
    for line in lines:
        print(escaped(line).encode(encoding, "backslashreplace").decode(encoding), file=file)
    file.flush()
