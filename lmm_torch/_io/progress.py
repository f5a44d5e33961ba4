"""Progress on stderr."""

from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm


def with_progress(items: Iterable[Any], action: str, shown: bool = True) -> Iterable[Any]:
    # With disable=None, tqdm leaves its bar out of a log.
    return tqdm(items, action, leave=False, delay=1, disable=None) if shown else items
