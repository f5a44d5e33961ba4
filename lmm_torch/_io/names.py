"""Which files are images, and which label or mask goes with each."""

import contextlib
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from .files import FileError, PathLike, cause_of

SUFFIXES = {
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".gif", ".bmp"),
    *(".ppm", ".pgm", ".pbm", ".pnm", ".webp", ".avif", ".jp2", ".j2k", ".jpf", ".jpx"),
}
_READ_ONLY = {".dcm", ".dicom", ".npy"}
_OTHER_IMAGES = {
    *(".heic", ".heif", ".hif", ".jxl", ".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw"),
    *(".raf", ".orf", ".rw2", ".pef", ".srw", ".raw", ".3fr", ".iiq", ".x3f", ".exr", ".psd"),
}
_VIDEOS = {".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".wmv", ".mpg", ".mpeg", ".mts", ".3gp"}
# What to say of each.
UNREAD = dict.fromkeys(_OTHER_IMAGES, "this format is not read; convert it to TIFF or PNG")
UNREAD |= dict.fromkeys(_VIDEOS, "it is a video; save its frames first: ffmpeg -i VIDEO %05d.png")
UNREAD |= {
    suffix: f"it is a {name} volume, which is not read; save its slices as TIFF or PNG"
    for suffix, name in ((".nii", "NIfTI"), (".nrrd", "NRRD"), (".mha", "MetaImage"))
}
DICOM_MARK = b"DICM"


def _uncompressed_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def why_unread(path: Path) -> str | None:
    return UNREAD.get(_uncompressed_name(path).suffix.lower())


def is_nifti(path: Path) -> bool:
    return _uncompressed_name(path).suffix.lower() == ".nii"


def refuse_unread(root: Path) -> None:
    """For a folder that gave no pictures: name the format, if it holds some that are not read."""
    for pattern in ("*", "*/*", "*/*/*"):
        for path in root.glob(pattern):
            if not path.name.startswith(".") and (cause := why_unread(path)):
                raise FileError(path, cause)


def _has_image_suffix(path: Path) -> bool:
    return _uncompressed_name(path).suffix.lower() in SUFFIXES | _READ_ONLY


def stem_of(path: Path) -> str:
    """The name without its image suffix and ``.gz``; other dots stay."""
    name = _uncompressed_name(path)
    return name.name if name.suffix[1:].isdecimal() else name.stem


def _is_bare_dicom(path: Path) -> bool:
    """Cameras name these by a number or an identifier."""
    if path.suffix[1:].isalpha() or path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(132).endswith(DICOM_MARK)
    return False


def _visible(folder: PathLike) -> list[Path]:
    try:
        return sorted(path for path in Path(folder).iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise FileError(folder, f"cannot be listed ({cause_of(error)})") from error


def list_images(folder: PathLike) -> list[Path]:
    """The image files directly inside a folder, sorted; hidden and system files are left out.

    Args:
        folder: its sub-folders are not searched.

    Returns:
        Their paths.

    Raises:
        FileError: if the folder cannot be listed.

    Examples:
        >>> [path.name for path in data.list_images("my_data/val/images")]
        ['0.png', '1.png']
    """
    paths = _visible(folder)
    return [p for p in paths if (_has_image_suffix(p) and not p.is_dir()) or _is_bare_dicom(p)]


def list_maps(folder: Path) -> list[Path]:
    """Its pictures and its NIfTI volumes."""
    volumes = [path for path in _visible(folder) if is_nifti(path) and not path.is_dir()]
    return sorted(list_images(folder) + volumes)


def some_of(paths: Sequence[PathLike]) -> str:
    """The subject of one message about many files."""
    if len(paths) == 1:
        return str(paths[0])
    return f"{paths[0]} and {len(paths) - 1} more"


def warn_of_unread(folder: Path, read: Collection[Path] = ()) -> None:
    unread: dict[str, list[Path]] = {}
    for path in sorted(set(_visible(folder)).difference(read)):
        if cause := why_unread(path):
            unread.setdefault(cause, []).append(path)
    for cause, paths in unread.items():
        verb = "are" if paths[1:] else "is"
        warnings.warn(f"{some_of(paths)} {verb} skipped: {cause}", stacklevel=1)


def without_other_results(paths: list[Path]) -> list[Path]:
    """``segment`` writes a score and an overlay beside each mask, and perhaps a legend."""
    given = set(paths)

    def is_other(path: Path) -> bool:
        stem, _, ending = path.name.rpartition("_")
        is_result = ending in ("score.png", "overlay.png", "branches.png", "mask.tif")
        return is_result and path.with_name(f"{stem}_mask.png") in given

    with_results = {path.parent for path in paths if is_other(path)}
    legends = {folder / "legend.png" for folder in with_results}
    return [path for path in paths if not (is_other(path) or path in legends)]


# What datasets add to an image's stem to name its label or its mask.
ROLE = re.compile(r"[_.-](masks?|fov|labels?|gt|seg|segmentation|manual[12]?|1stho|2ndho|ah|vk)$")
_SPLIT = re.compile("_(test|training)$")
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
        for lookup in ((True, key), (False, key), (False, _SPLIT.sub("", key))):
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


class Predictions(PairedFiles):
    """Looked up by their label. Either name may end in a role, such as ``_mask`` or ``_gt``."""

    def __init__(self, folder: Path, files: Iterable[Path]) -> None:
        super().__init__(folder, "prediction", files)
        for path in self.files:
            case = ROLE.sub("", key_of(path))
            if _SPLIT.search(case):
                self.by_key.setdefault((False, _SPLIT.sub("", case)), []).append(path)

    def of(self, label: Path) -> Path | None:
        without_role = label.with_name(ROLE.sub("", key_of(label)) + ".png")
        for name in (label, without_role):
            with contextlib.suppress(Missing):
                return self.find(name)
        return None

    def missing(self, image: Path) -> Missing:
        return Missing(image, f"its prediction is missing from {self.folder}")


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
