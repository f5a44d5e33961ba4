"""The paths that annotation files hold."""

import itertools
import os
import re
import warnings
from pathlib import Path

from ..._io.files import FileError
from ..._io.names import some_of

_LONGEST_NAME = 255


def _is_a_path(written: str) -> bool:
    if not re.fullmatch("[^\\0\\ud800-\\udfff]{1,1023}", written):
        return False
    return all(len(part.encode()) <= _LONGEST_NAME for part in written.split("/"))


class Confined:
    """Follows the paths in a set's annotation files, and keeps them within its folder."""

    def __init__(self, root: Path) -> None:
        self.root = Path(os.path.abspath(root))
        self.real = os.path.realpath(root)
        self.strayed: list[str] = []
        self.linked: list[Path] = []

    def _within(self, folder: Path, written: str) -> Path | None:
        path = os.path.abspath(folder / written)
        if re.match("[A-Za-z]:", written) or not Path(path).is_relative_to(self.root):
            return None
        return Path(os.path.normpath(folder / written))

    def _by_its_end(self, source: Path, written: str, folders: list[Path]) -> Path | None:
        """Tools write paths as they were on another machine, whose ends are still right."""
        parts = [part for part in written.split("/") if part not in ("", ".", "..")]
        for start, folder in itertools.product(range(len(parts)), folders):
            path = folder.joinpath(*parts[start:])
            if not self._within(path, ".") or not os.path.exists(path):
                continue
            if start and path.name.casefold() == "images" and start == len(parts) - 1:
                continue  # It would hold the pictures of every split.
            is_usual = len(parts) > 1 and path.parts[-len(parts) :] == tuple(parts)
            if not is_usual:
                self.strayed.append(f"{written!r:.120} in {source}")
            return path
        return None

    def follow(self, source: Path, written: str, folders: list[Path]) -> Path:
        """``written`` in the first of ``folders`` that has it, or else where it would be."""
        if not isinstance(written, str):
            raise FileError(source, f"it has a {type(written).__name__} where a path should be")
        written = written.replace("\\", "/")
        if not _is_a_path(written):
            raise FileError(source, f"{written!r:.80} is not the name of a file")
        places = [self._within(folder, written) for folder in folders]
        inside = [path for path in places if path is not None]
        found = next((path for path in inside if os.path.exists(path)), None)
        if found is None:
            found = self._by_its_end(source, written, folders)
        if found is None and not inside:
            raise FileError(
                source,
                f"{written!r:.120} leads outside the set's folder {self.root}; copy the pictures "
                "into it, or open a folder that holds both",
            )
        if found and not Path(os.path.realpath(found)).is_relative_to(self.real):
            self.linked.append(found)
        return found or inside[0]

    def warn(self) -> None:
        if self.strayed:
            warnings.warn(
                f"{some_of(self.strayed)}: the path is outside the set's folder or not there, so "
                "the file of that name within it is used",
                stacklevel=1,
            )
        if self.linked:
            warnings.warn(
                f"{some_of(self.linked)}: a link leads outside the set's folder", stacklevel=1
            )
