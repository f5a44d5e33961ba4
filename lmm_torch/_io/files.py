"""Errors about files, and writing that never leaves half a file."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from .terminal import escaped

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]
_DRAFT_NAME = re.compile(r"\.[0-9a-f]{32}\.part")
# Where there are no locks to tell, a draft of this age has lost its writer.
_ABANDONED_AFTER_SECONDS = 600


class FileError(ValueError):
    """A file or folder that cannot be used. The message is one line: its name, then the cause."""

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


@contextlib.contextmanager
def _draft_beside(path: Path) -> Iterator[Path]:
    """It is locked while in use, which tells it from one that a killed process has left."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.resolve().with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch(0o600 if path.is_file() else 0o666)
        if sys.platform == "win32":  # An open file cannot be renamed there.
            yield draft
            return
        with draft.open("ab") as held:
            with contextlib.suppress(OSError):  # Some drives have no locks.
                fcntl.flock(held, fcntl.LOCK_EX)
            yield draft
    finally:
        with contextlib.suppress(FileNotFoundError):
            draft.unlink()


def _is_abandoned(draft: Path) -> bool:
    if sys.platform != "win32":
        with draft.open("ab") as file, contextlib.suppress(OSError):
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True
    return time.time() - draft.stat().st_mtime > _ABANDONED_AFTER_SECONDS


def _remove_abandoned_drafts(folder: Path) -> None:
    for path in folder.glob(".*.part"):
        with contextlib.suppress(OSError):
            if _DRAFT_NAME.fullmatch(path.name) and _is_abandoned(path):
                path.unlink()


def _is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def write_files(contents: dict[Path, bytes]) -> None:
    """Draft each file beside its target, and rename only once all are complete.

    A link is written through and a file keeps its mode. A pipe or a device cannot be replaced.
    """
    drafts: dict[Path, Path] = {}
    path = Path()
    try:
        with contextlib.ExitStack() as stack:
            for path, content in contents.items():
                if _is_stream(path):
                    continue
                drafts[path] = stack.enter_context(_draft_beside(path))
                drafts[path].write_bytes(content)
                if path.is_file():
                    with contextlib.suppress(PermissionError):  # Some drives have no modes.
                        shutil.copymode(path, drafts[path])
            for path, content in contents.items():
                if path in drafts:
                    drafts[path].replace(path.resolve())
                else:
                    path.write_bytes(content)
    except OSError as error:
        raise FileError(path, f"cannot be written ({cause_of(error)})") from error


def write_file(path: PathLike, content: bytes) -> None:
    write_files({Path(path): content})


def prepare_folder(folder: Path) -> None:
    """Make it, clear it of old drafts, and fail before any work if it cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else cause_of(error)
        raise FileError(folder, f"the output folder cannot be written ({cause})") from error
    _remove_abandoned_drafts(folder)
