"""The magnetic tiles of Huang et al., split so that no tile is on both sides."""

import re
import shutil
from pathlib import Path

from lmm_torch import data

# Pictures whose numbers are closer than this may show one tile.
SAME_TILE = 1000


def split_tiles(root: Path, scratch: Path) -> None:
    """Every third tile is for the test. The others give their two brightest exposures."""
    pictures = []
    for path in root.rglob("*.jpg"):
        if match := re.fullmatch(r"exp([1-6])_num_(\d+)", path.stem):
            pictures.append((int(match[2]), int(match[1]), path))
    if not pictures:
        raise data.FileError(root, "no tiles named like exp1_num_123.jpg here")
    tile = -1
    previous = -SAME_TILE
    for number, exposure, path in sorted(pictures):
        if number - previous >= SAME_TILE:
            tile += 1
        previous = number
        if tile % 3 == 2 or exposure >= 5:
            folder = scratch / (f"exposure{exposure}" if tile % 3 == 2 else "bright")
            folder.mkdir(exist_ok=True)
            for file in (path, path.with_suffix(".png")):
                shutil.copyfile(file, folder / f"{path.parents[1].name}_{file.name}")
