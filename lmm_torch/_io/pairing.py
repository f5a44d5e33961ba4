"""Pair an image with its label and its field of view."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from .files import FileError
from .names import list_images, stem_of

# What datasets add to an image's stem to name its label or its mask.
ROLE = re.compile(r"[_.-](masks?|fov|labels?|gt|seg|segmentation|manual[12]?|1stho|2ndho|ah|vk)$")
SKIP_ADVICE = (
    "to leave such pictures out, pass skip_unlabelled=True (fit: --data.skip_unlabelled true; "
    "other commands: --skip-unlabelled)"
)
PER_CLASS_ADVICE = (
    "there seems to be one mask per class and picture, as Label Studio saves brushes. Move each "
    "to labels/<class name>/<picture's name>.png, beside images/"
)
BRUSH_NAME = re.compile(r"task-\d+-annotation-")


class Missing(FileError):
    """A picture or a set has no label, or no mask."""


def key_of(path: Path) -> str:
    # macOS spells accents in two code points where others use one.
    return unicodedata.normalize("NFC", stem_of(path)).casefold()


class PairedFiles:
    """The labels or the masks in one folder, looked up by their image; or one mask for all."""

    def __init__(self, folder: Path, role: str, files: Iterable[Path] | None = None) -> None:
        self.folder = folder
        self.role = role
        self.for_all = folder if role == "mask" and folder.is_file() else None
        files = [folder] if self.for_all else files
        if files is None and not folder.is_dir():
            raise Missing(folder, f"this folder of {role}s is missing")
        self.files = list_images(folder) if files is None else list(files)
        self.by_key: dict[tuple[bool, str], list[Path]] = {}
        for path in self.files:
            self.by_key.setdefault((True, key_of(path)), []).append(path)
            self.by_key.setdefault((False, ROLE.sub("", key_of(path))), []).append(path)

    def find(self, image: Path) -> Path:
        if self.for_all:
            return self.for_all
        key = key_of(image)
        for lookup in ((True, key), (False, key), (False, re.sub("_(test|training)$", "", key))):
            found = [path for path in self.by_key.get(lookup, []) if path != image]
            # A file that was unzipped beside its archive is the same file.
            found = [path for path in found if path.with_suffix("") not in found]
            found = [path for path in found if path.parent == image.parent] or found
            if len(found) > 1:
                names = " and ".join(path.name for path in found)
                raise FileError(image, f"it has several {self.role}s in {self.folder}: {names}")
            if found:
                return found[0]
        raise self.missing(image)

    def missing(self, image: Path) -> Missing:
        cause = f"its {self.role} is missing from {self.folder}"
        if self.role == "mask":
            return Missing(image, cause)
        starts = tuple(key_of(image) + mark for mark in "_-.")
        keys = [key for is_whole, key in self.by_key if is_whole]
        namesakes = [key for key in keys if key.startswith(starts)]
        is_split = len(namesakes) > 1 or any(BRUSH_NAME.match(key) for key in keys)
        return Missing(image, f"{cause}; {PER_CLASS_ADVICE if is_split else SKIP_ADVICE}")


class Listed(PairedFiles):
    """Labels that a layout has paired with their images itself."""

    def __init__(
        self, folder: Path, labels: Mapping[Path, Path], more: Iterable[Path] = ()
    ) -> None:
        super().__init__(folder, "label", ())
        self.labels = labels
        self.files = list(dict.fromkeys([*labels.values(), *more]))

    def find(self, image: Path) -> Path:
        if image not in self.labels:
            raise self.missing(image)
        return self.labels[image]


def mirrored(
    images: list[Path], source: Path, labels: list[Path], target: Path
) -> dict[Path, Path]:
    """Pair ``source/a/x.jpg`` with ``target/a/x.png``. A name that is unique may lie anywhere."""
    by_folder: dict[Path, list[Path]] = {}
    for label in labels:
        by_folder.setdefault(label.parent.relative_to(target), []).append(label)
    beside = {folder: PairedFiles(target, "label", files) for folder, files in by_folder.items()}
    anywhere = PairedFiles(target, "label", labels)
    namesakes = Counter(map(key_of, images))
    pairs = {}
    for image in images:
        places = []
        if image.is_relative_to(source) and image.parent.relative_to(source) in beside:
            places.append(beside[image.parent.relative_to(source)])
        if namesakes[key_of(image)] == 1:
            places.append(anywhere)
        for place in places:
            if image not in pairs:
                with contextlib.suppress(Missing):
                    pairs[image] = place.find(image)
    return pairs
