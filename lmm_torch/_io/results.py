"""The one way in which commands write, so that none replaces a file unasked."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from .files import FileError, write_files


def _identities(path: Path) -> set[object]:
    """Network drives may give every file inode 0, or another number each time."""
    status = path.stat()
    names: set[object] = {os.path.normcase(os.path.realpath(path))}
    if status.st_ino:
        names.add((status.st_dev, status.st_ino))
    return names


def holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


class Results:
    """Replaces a file only with ``overwrite``, and never an input, under any name."""

    def __init__(self, inputs: Iterable[Path | None] = (), overwrite: bool = False) -> None:
        self.overwrite = overwrite
        self.inputs: set[object] = set()
        for path in inputs:
            if path is not None and path.exists():
                self.inputs |= _identities(path)

    def check(self, *targets: Path) -> None:
        for target in targets:
            if target.exists() and _identities(target) & self.inputs:
                raise FileError(
                    target, "it is an input and is not overwritten; write somewhere else"
                )
            if not self.overwrite and target.is_file() and target.stat().st_size:
                raise FileError(
                    target,
                    "it exists and is not overwritten; write somewhere else, or add --overwrite",
                )

    def write(self, contents: dict[Path, bytes]) -> None:
        """All of them, or none."""
        self.check(*contents)
        write_files(contents)

    def write_beside(self, target: Path, content: bytes, word: str = "new") -> Path:
        """Under this name, or the first like it that is free or holds the same already."""
        ends = itertools.chain([""], (f".{word}{n if n > 1 else ''}" for n in itertools.count(1)))
        for path in (target.with_stem(target.stem + end) for end in ends):
            if holds(path, content):
                break
            if self.overwrite or not path.exists():
                self.write({path: content})
                break
        return path
