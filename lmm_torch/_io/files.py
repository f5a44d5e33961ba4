"""Errors about files, and writing that leaves no half file and replaces none unasked."""

import contextlib
import itertools
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterable
from pathlib import Path

from .terminal import escaped

PathLike = str | os.PathLike[str]
_IS_A_FOLDER = "it is a folder, and cannot be written as a file"


class FileError(ValueError):
    """A file or folder that cannot be used. The message is one line: its name, then the cause.

    Args:
        path: the file or the folder.
        cause: what is wrong with it.
    """

    def __init__(self, path: PathLike, cause: str) -> None:
        super().__init__(path, cause)
        self.path = Path(path)
        self.cause = " ".join(cause.split())

    def __str__(self) -> str:
        return escaped(f"{self.path}: {self.cause}")


class NeedsItsNet(FileError):
    """A model file that holds only weights, since its net is a user's own."""


def cause_of(error: BaseException) -> str:
    """An exception's reason, without the number and the path that an OSError adds."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _beside(target: Path, stack: contextlib.ExitStack) -> Path:
    """A free name, whose file is removed at the end.

    A file of ``tempfile`` would keep permissions for its owner alone, and on Windows so would
    one in such a folder.
    """
    path = target.with_name(f".{secrets.token_hex(8)}.part")
    stack.callback(path.unlink, missing_ok=True)
    return path


def _drafted(target: Path, content: bytes, stack: contextlib.ExitStack) -> Path:
    if target.is_dir():
        raise FileError(target, _IS_A_FOLDER)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(target, stack)
    mode = target.stat().st_mode if target.is_file() else 0o666
    draft.touch(mode | stat.S_IWUSR, exist_ok=False)  # What is private is never readable.
    draft.write_bytes(content)
    if target.is_file():
        with contextlib.suppress(PermissionError):  # Some drives have no modes.
            shutil.copymode(target, draft)
    return draft


def write_files(contents: dict[Path, bytes]) -> None:
    """All or none: each is drafted beside its target, and renamed in order once all are complete.

    A link is written through and a file keeps its mode. A pipe or a device cannot be replaced.
    """
    path = Path()
    try:
        with contextlib.ExitStack() as scraps, contextlib.ExitStack() as undo:
            drafts = {}
            for path, content in contents.items():
                if not _is_stream(path):
                    drafts[path] = _drafted(path.resolve(), content, scraps)
            for path, content in contents.items():
                if path not in drafts:
                    path.write_bytes(content)
                    continue
                target = path.resolve()
                if not target.exists():
                    undo.callback(target.unlink, missing_ok=True)
                elif len(contents) > 1:
                    # A later rename may fail, as for a file that is open on Windows.
                    undo.callback(target.replace(_beside(target, scraps)).replace, target)
                drafts[path].replace(target)
            undo.pop_all()
    except OSError as error:
        raise FileError(path, f"cannot be written ({cause_of(error)})") from error


def write_file(path: PathLike, content: bytes) -> None:
    write_files({Path(path): content})


def prepare_folder(folder: Path) -> None:
    """Make it, and fail before any work if it cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else cause_of(error)
        raise FileError(folder, f"the output folder cannot be written ({cause})") from error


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
            if target.is_dir():
                raise FileError(target, _IS_A_FOLDER)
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
