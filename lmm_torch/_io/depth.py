"""How many bits of a 16-bit file hold data, where it does not say."""

import contextlib
import warnings
from collections.abc import Iterable

from .decode import decode_file
from .decoded import Decoded, holds_data, without_gaps
from .files import FileError, PathLike


def is_undeclared(decoded: Decoded) -> bool:
    return (
        decoded.white is None and decoded.pixels.dtype.kind in "ui" and decoded.pixels.itemsize > 1
    )


def guess_bits(top: int, subject: str) -> int:
    bits = next((bits for bits in (8, 12) if top < 2**bits), 16)
    if bits < 16:
        warnings.warn(
            f"{subject}: no depth is declared and no value exceeds {top}, so {bits} bits are taken "
            "to hold data; if it is a dark 16-bit picture, pass bits=16 (--bits 16)",
            stacklevel=5,
        )
    return bits


class SharedBits:
    """One guess for a whole set, so that its dark pictures stay darker than the others.

    The files are looked through only once one of them needs it.
    """

    def __init__(self, paths: Iterable[PathLike], known: int | None = None) -> None:
        """``known`` stands in for the guess, as a model's own depth does."""
        self.paths = list(paths)
        self.known = known

    @property
    def bits(self) -> int:
        self.known = self.known or self._guess()
        return self.known

    def _guess(self) -> int:
        top = 0
        for path in self.paths:
            with contextlib.suppress(FileError):
                decoded = decode_file(path)
                decoded = without_gaps(decoded, holds_data(decoded))
                if is_undeclared(decoded):
                    top = max(top, int(decoded.bands.max()))
            if top >= 4096:
                break
        subject = f"{len(self.paths)} files" if len(self.paths) > 1 else str(self.paths[0])
        return guess_bits(top, subject)


Bits = int | SharedBits | None
