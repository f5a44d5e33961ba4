"""How long a large COCO export takes to open, and in how much memory, beside pycocotools.

It writes sets of made-up polygons, ten to a picture, and opens each in a process of its own. The
pictures are empty files, since opening reads none of them. It needs Linux or macOS.
"""

import contextlib
import io
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from _common import launch, make_parser, print_table
from pycocotools.coco import COCO

from lmm_torch import data

FILE = "_annotations.coco.json"


def write_set(root: Path, count: int, side: int) -> None:
    random = np.random.default_rng(0)
    images = []
    for number in range(count // 10):
        images.append({"id": number, "file_name": f"{number}.jpg", "height": side, "width": side})
        (root / f"{number}.jpg").touch()
    objects = [
        {"id": n, "image_id": n // 10, "category_id": n % 20, "segmentation": [corners]}
        for n, corners in enumerate(random.uniform(0, side, (count, 48)).round(2).tolist())
    ]
    categories = [{"id": n, "name": f"kind {n}"} for n in range(20)]
    content = {"images": images, "categories": categories, "annotations": objects}
    (root / FILE).write_text(json.dumps(content))


def peak_megabytes() -> float:
    if sys.platform == "linux":  # Its getrusage would count the parent's peak too.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(root: Path, ours: bool) -> tuple[float, int]:
    before = peak_megabytes()
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        _ = data.open_dataset(root).class_names if ours else COCO(root / FILE)
    return time.perf_counter() - start, round(peak_megabytes() - before)


def main(argv: Sequence[str] | None = None) -> list[list[float]]:
    parser = make_parser(__doc__)
    parser.add_argument("--annotations", type=int, default=20_000)
    count = parser.parse_args(argv).annotations
    rows = []
    for annotations, side in ((count, 500), (count, 5000), (10 * count, 500), (10 * count, 5000)):
        with tempfile.TemporaryDirectory() as root:
            write_set(Path(root), annotations, side)
            rows.append([annotations, side])
            for ours in (True, False):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    rows[-1] += pool.apply(measure, (Path(root), ours))
    header = ["annotations", "side", "seconds", "MB", "pycocotools: seconds", "MB"]
    print_table(header, rows, 2)
    return rows


if __name__ == "__main__":
    launch(main)
