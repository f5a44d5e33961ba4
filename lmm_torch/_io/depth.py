"""How many bits of a 16-bit file hold data, where it does not say."""

import contextlib
from collections.abc import Callable, Iterable

from .decode import decode_file
from .decoded import Decoded, holds_data, without_gaps
from .files import FileError, PathLike


def is_undeclared(decoded: Decoded) -> bool:
    return (
        decoded.white is None and decoded.pixels.dtype.kind in "ui" and decoded.pixels.itemsize > 1
    )


class SharedBits:
    """One scale for a whole set, so that no pixel's value depends on those around it.

    ``paths`` gives the files, which are looked through only once one of them needs it.
    """

    def __init__(self, paths: Callable[[], Iterable[PathLike]]) -> None:
        self.paths = paths
        self.known: int | None = None

    @property
    def bits(self) -> int:
        self.known = self.known or self._settle()
        return self.known

    def _settle(self) -> int:
        top = 0
        for path in self.paths():
            with contextlib.suppress(FileError):
                decoded = decode_file(path)
                decoded = without_gaps(decoded, holds_data(decoded))
                if is_undeclared(decoded):
                    top = max(top, int(decoded.bands.max()))
            if top >= 4096:
                return 16
        return 8 if top < 256 else 12


class ModelBits(SharedBits):
    """The scale of a model's training, or None if it met no such file."""

    def __init__(self, known: int | None) -> None:
        super().__init__(tuple)
        self.known = known

    @property
    def bits(self) -> int:
        return self.known or 16


Bits = int | SharedBits | None
