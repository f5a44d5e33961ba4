"""Progress on stderr: a bar in a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import Any

from tqdm import tqdm

SECONDS_PER_LINE = 30


def is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def _logged(items: Iterable[Any], action: str) -> Iterator[Any]:
    total = f" of {len(items)}" if isinstance(items, Sized) and len(items) else ""
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last >= SECONDS_PER_LINE:
            print(f"{action}: {done}{total}", file=sys.stderr, flush=True)
            last = time.monotonic()


def with_progress(items: Iterable[Any], action: str, shown: bool = True) -> Iterable[Any]:
    if not shown:
        return items
    if not is_watched():
        return _logged(items, action)
    return tqdm(items, action, leave=False, file=sys.stderr, delay=1)
