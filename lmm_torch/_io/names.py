"""Which files are images, and what they are called."""

import contextlib
import warnings
from collections.abc import Sequence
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
    """The image files directly inside a folder, sorted; hidden files and litter are left out.

    Examples:
        >>> [path.name for path in data.list_images("my_data/val/images")]
        ['0.png', '1.png']
    """
    paths = _visible(folder)
    return [p for p in paths if (_has_image_suffix(p) and not p.is_dir()) or _is_bare_dicom(p)]


def some_of(paths: Sequence[PathLike]) -> str:
    """The subject of one message about many files."""
    if len(paths) == 1:
        return str(paths[0])
    return f"{paths[0]} and {len(paths) - 1} more"


def warn_of_unread(folder: Path) -> None:
    unread: dict[str, list[Path]] = {}
    for path in _visible(folder):
        if cause := why_unread(path):
            unread.setdefault(cause, []).append(path)
    for cause, paths in unread.items():
        verb = "are" if paths[1:] else "is"
        warnings.warn(f"{some_of(paths)} {verb} skipped: {cause}", stacklevel=1)
