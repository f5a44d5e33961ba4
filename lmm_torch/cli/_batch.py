"""Work through many files, so that no result overwrites another."""

import unicodedata
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torch import Tensor

from .._io.files import FileError, Results, prepare_folder
from .._io.images import ModelBits, encode_image
from .._io.names import PairedFiles, list_images, refuse_unread, stem_of, warn_of_unread
from .._io.progress import with_progress
from .._io.terminal import say
from ..data import read_with_region
from ..models import Framing, Settings
from ._faults import Faults
from ._flags import reading_of


def collect(
    inputs: list[Path], faults: Faults, listed: Callable[[Path], list[Path]] = list_images
) -> list[Path]:
    found: dict[Path, Path] = {}
    for given in inputs:
        with faults.guard(given):
            if not given.exists():
                raise FileError(given, "no such file or folder")
            paths = [given]
            if given.is_dir():
                paths = listed(given)
                warn_of_unread(given, paths)
            if not paths:
                refuse_unread(given)
                raise FileError(given, "the folder holds no images")
            for path in paths:
                found.setdefault(path.parent.resolve() / path.name, path)
    return list(found.values())


def _folded(name: str) -> str:
    # Some file systems take names that differ in case or in the spelling of accents as one.
    return unicodedata.normalize("NFC", name).casefold()


def unique_stems(paths: list[Path]) -> dict[Path, str]:
    """Each file's own stem. Where stems clash, the folder and the suffix tell them apart."""
    counts = Counter(_folded(stem_of(path)) for path in paths)
    taken = set(counts)
    stems = {}
    for path in paths:
        stem = stem_of(path)
        if counts[_folded(stem)] > 1:
            stem = base = f"{path.resolve().parent.name}_{path.name.replace('.', '_')}"
            number = 1
            while _folded(stem) in taken:
                number += 1
                stem = f"{base}_{number}"
            taken.add(_folded(stem))
            say(f"lmm-torch: {path} shares its stem; its results are named {stem}")
        stems[path] = stem
    return stems


def masks_in(mask: Path | None) -> PairedFiles | None:
    if mask is not None and not mask.exists():
        raise FileError(mask, "no such mask file or folder")
    return PairedFiles(mask, "mask") if mask else None


Endings = dict[str, Tensor | bytes]


class Batch:
    """The pictures that a command was given, and the names of their results.

    ``settings`` are those of the model that is to see them, if any.
    """

    def __init__(
        self,
        arguments: Namespace,
        framing: Framing,
        also_read: Iterable[Path | None] = (),
        settings: Settings | None = None,
    ) -> None:
        self.arguments = arguments
        self.settings = settings
        self.framing = framing
        self.faults = Faults()
        self.masks = masks_in(arguments.mask)
        self.paths = collect(arguments.inputs, self.faults)
        inputs = [*self.paths, *(self.masks.files if self.masks else []), *also_read]
        self.results = Results(inputs, arguments.overwrite)
        self.stems = unique_stems(self.paths)

    def target(self, path: Path, ending: str) -> Path:
        return self.arguments.out / (self.stems[path] + ending)

    def encoded(self, path: Path, endings: Endings) -> dict[Path, bytes]:
        contents = {}
        for ending, picture in endings.items():
            target = self.target(path, ending)
            if isinstance(picture, Tensor):
                picture = encode_image(picture, target)
            contents[target] = picture
        return contents

    def write(self, path: Path, endings: Endings) -> None:
        self.results.write(self.encoded(path, endings))

    def run(self, work: Callable[[Path, Tensor, Any], None], endings: Iterable[str] = ()) -> int:
        """Call ``work(path, image, region)``, unless a result with one of these endings exists."""
        arguments = self.arguments
        if not self.paths:
            return self.faults.finish()
        prepare_folder(arguments.out)
        bits = arguments.bits
        if bits is None and self.settings is not None:
            bits = ModelBits(self.settings.bits)
        reading = reading_of(arguments, self.settings)
        written = 0
        for path in with_progress(self.paths, arguments.command):
            with self.faults.guard(path):
                self.results.check(*(self.target(path, ending) for ending in endings))
                mask = self.masks.find(path) if self.masks else None
                work(path, *read_with_region(path, mask, self.framing, bits, **reading))
                written += 1
        say(f"{written} of {len(self.paths)} images written to {arguments.out}", out=True)
        return self.faults.finish()
