"""Account for every picture and label file under a set's folders, whatever its layout."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._io.classes import printable
from .._io.files import FileError
from .._io.names import list_images, some_of, why_unread
from .._io.terminal import escaped
from ..data import SegmentationDataset, find_splits, open_dataset

_ANNOTATIONS = (".txt", ".json", ".xml")
# Notes, and lists of classes or of pictures.
_NO_LABEL = re.compile(
    r"(readme|licen[cs]e|notes?|requirements)\b.*|class(es|_names)|label(s|map|_colors)|dataset"
    r"|default|train(ing|val)?|val(id|idation)?|test(ing)?",
    re.IGNORECASE,
)
_MOST_REASONS = 8


def _absolute(paths: Any) -> set[Path]:
    return {Path(os.path.abspath(path)) for path in paths}


def _is_within(path: Path, roots: list[Path]) -> bool:
    return any(Path(os.path.abspath(path)).is_relative_to(root) for root in _absolute(roots))


def _files_below(root: Path) -> Iterator[Path]:
    seen = set()
    for folder, below, names in os.walk(root, followlinks=True):
        seen.add(os.path.realpath(folder))
        below[:] = [
            name
            for name in below
            if not name.startswith((".", "__MACOSX", "ImageSets"))
            and os.path.realpath(Path(folder, name)) not in seen
        ]
        yield from list_images(folder)
        for path in (Path(folder, name) for name in names if not name.startswith(".")):
            is_label = path.name.lower().endswith(_ANNOTATIONS) and not _NO_LABEL.fullmatch(
                path.stem
            )
            if is_label or why_unread(path):
                yield path


def _of_other_splits(root: Path, layout: str | None) -> dict[str, set[Path]]:
    found = {}
    for split, place in find_splits(root, layout).items():
        found[split] = set() if place == root else _absolute(_files_below(place))
        with contextlib.suppress(FileError), warnings.catch_warnings(action="ignore"):
            found[split] |= _absolute(open_dataset(root, split, layout=layout).files)
    return found


def _reasons(
    roots: list[Path], datasets: list[SegmentationDataset], layout: str | None
) -> dict[str, set[Path]]:
    """Why files may be unused. The first reason that holds a file is its own."""
    reasons = {
        "pictures with no label": _absolute(p for each in datasets for p in each.skipped),
    }
    opened = _absolute(each.root for each in datasets)
    own = _absolute(path for each in datasets for path in each.files)
    for root in roots:
        places = find_splits(root, layout)
        for split, files in _of_other_splits(root, layout).items():
            is_opened = places[split] != root and _absolute([places[split]]) <= opened
            if split != "train" and not is_opened:
                reasons.setdefault(f"of the {split} split, which is not read", set()).update(files)
    return reasons | {"labels or masks with no picture": own}


def _reason_for(path: Path, reasons: dict[str, set[Path]]) -> str:
    for reason, files in reasons.items():
        if path in files:
            return reason
    if why_unread(path):
        return "in a format that is not read"
    return f"in {path.parent.name}/, which the layout neither lists nor pairs"


def left_out(roots: list[Path], datasets: list[Any], layout: str | None) -> list[str]:
    """Lines for the summary."""
    datasets = [each for each in datasets if isinstance(each, SegmentationDataset)]
    # A validation set may lie beside the root.
    beyond = [Path(each.root) for each in datasets if not _is_within(Path(each.root), roots)]
    roots = [root for root in (*roots, *beyond) if root.is_dir()]
    if not roots:
        return []
    items = [each.files_of(index) for each in datasets for index in range(len(each))]
    used = _absolute(path for files in items for path in files)
    present = _absolute(path for root in roots for path in _files_below(root))
    unused = sorted(present - used)
    by_reason: dict[str, list[Path]] = {}
    if unused:
        reasons = _reasons(roots, datasets, layout)
        for path in unused:
            by_reason.setdefault(_reason_for(path, reasons), []).append(path)

    lines = [f"Left out:   {len(unused)} of {len(present)} picture and label files"]
    groups = sorted(by_reason.items(), key=lambda pair: -len(pair[1]))
    for reason, paths in groups[:_MOST_REASONS]:
        lines.append(f"  {len(paths):>8}  {printable(f'{reason}: {_examples(paths)}')}")
    others = sum(len(paths) for _, paths in groups[_MOST_REASONS:])
    if others:
        lines.append(f"  {others:>8}  in further folders, which the layout does not read either")
    blank = [files[0] for files in items if files[1:] and not files[1].exists()]
    if blank:
        first = escaped(blank[0])
        lines.append(f"No objects: {len(blank)} pictures have no label file, such as {first}")
    return lines


def _examples(paths: list[Path]) -> str:
    return some_of([path.name for path in paths])
