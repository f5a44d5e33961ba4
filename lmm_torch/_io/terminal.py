"""Print text that holds users' names for things."""

import sys


def _is_shown(character: str) -> bool:
    # Persian and emoji are written with joiners.
    return character.isprintable() or character in "\u200c\u200d"


def escaped(text: object) -> str:
    """With nothing that a terminal would obey, a line break included."""
    return "".join(c if _is_shown(c) else c.encode("unicode_escape").decode() for c in str(text))


def say(*lines: object, out: bool = False) -> None:
    """On stderr, or with ``out`` on stdout. What its encoding lacks is escaped."""
    file = sys.stdout if out else sys.stderr
    encoding = file.encoding or "utf-8"
    for line in lines:
        print(escaped(line).encode(encoding, "backslashreplace").decode(encoding), file=file)
    file.flush()
