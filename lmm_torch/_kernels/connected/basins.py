"""The watershed by a hierarchical queue (Meyer, 1991): one line of waiting pixels per level."""

from typing import Any

import numpy as np


def flood(levels: Any, labels: Any, offsets: Any, count: int) -> None:
    """All are flat. ``labels`` is 0 where it is to be found, and -1 where the flood may not go."""
    firsts = np.full(count, -1, np.int32)
    lasts = np.empty(count, np.int32)
    behind = np.empty(len(levels), np.int32)
    for at in range(len(labels)):
        if labels[at] > 0:
            level = levels[at]
            if firsts[level] < 0:
                firsts[level] = at
            else:
                behind[lasts[level]] = at
            lasts[level] = at
            behind[at] = -1
    for water in range(count):
        at = firsts[water]
        while at >= 0:
            for offset in offsets:
                other = at + offset
                if labels[other] == 0:
                    labels[other] = labels[at]
                    level = max(levels[other], water)
                    if firsts[level] < 0:
                        firsts[level] = other
                    else:
                        behind[lasts[level]] = other
                    lasts[level] = other
                    behind[other] = -1
            at = behind[at]
