"""One bad file stops nothing else."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from .._io.files import FileError, cause_of
from .._io.names import some_of
from .._io.terminal import say


class Faults:
    """Reports each failure in one line, and remembers it for the exit status.

    Warnings wait for ``finish``, so that one about many files comes once, with their count.
    """

    def __init__(self) -> None:
        self.status = 0
        self.warned: dict[str, dict[Path, None]] = {}

    @contextmanager
    def guard(self, path: Path) -> Iterator[None]:
        def keep(message: Warning | str, *_: object, **__: object) -> None:
            self.warned.setdefault(str(message).removeprefix(f"{path}: "), {})[path] = None

        try:
            # Entering this also lets a warning be raised again for the next file.
            with warnings.catch_warnings():
                warnings.showwarning = keep
                yield
        except (ValueError, OSError, MemoryError, RuntimeError) as error:
            named = error if isinstance(error, FileError) else FileError(path, cause_of(error))
            with tqdm.external_write_mode():
                say(f"lmm-torch: {named}")
            # Advice on a file that was refused would only mislead.
            for subjects in self.warned.values():
                subjects.pop(path, None)
            self.status = 1

    def finish(self) -> int:
        for message, subjects in self.warned.items():
            paths = list(subjects)
            if not paths:
                continue
            subject = "" if message.startswith(str(paths[0])) else f"{some_of(paths)}: "
            say(f"warning: {subject}{message}")
        self.warned.clear()
        return self.status
