"""Errors about files, and writing that never leaves half a file."""

import contextlib
import os
import shutil
import tempfile
import uuid
from pathlib import Path

PathLike = str | os.PathLike[str]


class FileError(ValueError):
    """A file or folder that cannot be used. The message is one line: its name, then the cause."""

    def __init__(self, path: PathLike, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = Path(path), " ".join(cause.split())

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


def cause_of(error: BaseException) -> str:
    """An exception's reason, without the number and the path that an OSError adds."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def write_files(contents: dict[Path, bytes]) -> None:
    """Write to temporary names, and rename only once all the files are complete.

    A link is written through and a file keeps its mode. A pipe or a device cannot be replaced.
    """
    drafts: dict[Path, Path] = {}
    path = Path()
    try:
        for path, content in contents.items():
            if path.exists() and not (path.is_file() or path.is_dir()):
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = path.resolve().with_name(f".{uuid.uuid4().hex}.part")
            if path.is_file():
                drafts[path].touch(0o600)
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
    finally:
        for draft in drafts.values():
            if os.path.exists(draft):
                draft.unlink()


def write_file(path: PathLike, content: bytes) -> None:
    write_files({Path(path): content})


def check_writable(folder: Path) -> None:
    """Make the folder, and fail before any work is done if nothing can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else cause_of(error)
        raise FileError(folder, f"the output folder cannot be written ({cause})") from error
