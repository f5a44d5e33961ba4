"""Work through many files: one bad file stops nothing else, and no file overwrites another."""

import sys
import unicodedata
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from .._io.depth import SharedBits
from .._io.encode import encode_image
from .._io.files import FileError, cause_of, prepare_folder
from .._io.names import list_images, some_of, stem_of, warn_of_unread
from .._io.pairing import Companions
from .._io.progress import with_progress
from .._io.results import Results
from ..data import read_with_region
from ..models import Settings
from ._flags import reading_of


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
            tqdm.write(f"lmm-torch: {named}", file=sys.stderr)
            self.status = 1

    def finish(self) -> int:
        for message, subjects in self.warned.items():
            paths = list(subjects)
            subject = "" if message.startswith(str(paths[0])) else f"{some_of(paths)}: "
            print(f"warning: {subject}{message}", file=sys.stderr)
        self.warned.clear()
        return self.status


def collect(inputs: list[Path], faults: Faults) -> list[Path]:
    found: dict[Path, Path] = {}
    for given in inputs:
        with faults.guard(given):
            if not given.exists():
                raise FileError(given, "no such file or folder")
            paths = [given]
            if given.is_dir():
                paths = list_images(given)
                warn_of_unread(given)
            if not paths:
                raise FileError(given, "the folder holds no images")
            for path in paths:
                found.setdefault(path.parent.resolve() / path.name, path)
    return list(found.values())


def _folded(name: str) -> str:
    # Some file systems take names that differ in case or in the spelling of accents as one.
    return unicodedata.normalize("NFC", name).casefold()


def _unique_stems(paths: list[Path]) -> dict[Path, str]:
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
            print(
                f"lmm-torch: {path} shares its stem; its results are named {stem}", file=sys.stderr
            )
        stems[path] = stem
    return stems


def masks_in(mask: Path | None) -> Companions | None:
    if mask is not None and not mask.exists():
        raise FileError(mask, "no such mask file or folder")
    return Companions(mask, "mask") if mask else None


def process(
    arguments: Namespace,
    work: Callable[[Path, Tensor, Any], dict[str, Tensor | bytes]],
    settings: Settings,
    also_read: Iterable[Path | None] = (),
) -> int:
    """Write ``<stem><ending>`` for each ending that ``work(path, image, region)`` gives."""
    faults = Faults()
    masks = masks_in(arguments.mask)
    paths = collect(arguments.inputs, faults)
    if not paths:
        return faults.finish()
    prepare_folder(arguments.out)
    results = Results([*paths, *(masks.files if masks else []), *also_read], arguments.overwrite)
    bits = arguments.bits or SharedBits(paths, settings.bits)
    reading = reading_of(arguments, settings)
    stems = _unique_stems(paths)
    written = 0
    for path in with_progress(paths, arguments.command):
        with faults.guard(path):
            mask = masks.find(path) if masks else None
            image, region = read_with_region(path, mask, settings.framing, bits, **reading)
            contents = {}
            for ending, picture in work(path, image, region).items():
                target = arguments.out / (stems[path] + ending)
                if isinstance(picture, bytes):
                    contents[target] = picture
                else:
                    contents[target] = encode_image(picture, target)
            results.write(contents)
            written += 1
    print(f"{written} of {len(paths)} images written to {arguments.out}")
    return faults.finish()
