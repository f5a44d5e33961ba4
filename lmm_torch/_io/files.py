"""Errors about files, and writing that never leaves half a file."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

from .terminal import escaped

PathLike = str | os.PathLike[str]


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
                folder = path.resolve().parent
                folder.mkdir(parents=True, exist_ok=True)
                # A temporary file would be readable by its owner alone.
                scratch = stack.enter_context(tempfile.TemporaryDirectory(".part", ".", folder))
                drafts[path] = Path(scratch, "draft")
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
    """Make it, and fail before any work if it cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else cause_of(error)
        raise FileError(folder, f"the output folder cannot be written ({cause})") from error
