"""The one way in which commands write, so that none replaces a file that it did not make."""

import os
from collections.abc import Iterable
from pathlib import Path

from .files import FileError, write_files
from .seals import is_sealed, sealed

# Results that were written together are no further apart than this.
_SAME_MOMENT_SECONDS = 2


def _identities(path: Path) -> set[object]:
    """Network drives may give every file inode 0, or another number each time."""
    status = path.stat()
    names: set[object] = {os.path.normcase(os.path.realpath(path))}
    if status.st_ino:
        names.add((status.st_dev, status.st_ino))
    return names


def _were_written_together(targets: list[Path]) -> bool:
    """That is how the unsealed results of version 0.3 are known."""
    if len(targets) < 3 or not all(target.is_file() for target in targets):
        return False
    times = [target.stat().st_mtime for target in targets]
    return max(times) - min(times) <= _SAME_MOMENT_SECONDS and not any(map(is_sealed, targets))


class Results:
    """Never replaces one of ``inputs``, however it is spelt or linked.

    Under a name that the command chose, it replaces only an earlier result that nobody has edited,
    unless ``overwrite`` is set. A name that the user gave is the user's consent.
    """

    def __init__(self, inputs: Iterable[Path | None] = (), overwrite: bool = False) -> None:
        self.overwrite = overwrite
        self.inputs: set[object] = set()
        for path in inputs:
            if path is not None and path.exists():
                self.inputs |= _identities(path)

    def check_named(self, target: Path) -> None:
        if target.exists() and _identities(target) & self.inputs:
            raise FileError(target, "it is an input and is not overwritten; write somewhere else")

    def check(self, *targets: Path) -> None:
        for target in targets:
            self.check_named(target)
        if self.overwrite or _were_written_together(list(targets)):
            return
        for target in targets:
            if target.is_file() and target.stat().st_size and not is_sealed(target):
                raise FileError(
                    target,
                    "it is no result of this command, or was changed since, and is not "
                    "overwritten; write somewhere else, or add --overwrite",
                )

    def write(self, contents: dict[Path, bytes]) -> None:
        """Under names that the command chose; all of them, or none."""
        self.check(*contents)
        write_files({path: sealed(content, path.suffix) for path, content in contents.items()})

    def write_named(self, target: Path, content: bytes) -> None:
        """Under a name that the user gave."""
        self.check_named(target)
        write_files({target: content})
