"""The max-tree, cut at an area while it is built (Meijster and Wilkinson, IEEE TPAMI 2002)."""

from typing import Any

import numpy as np

_UNSEEN = -(2**31)


def sources(order: Any, size: Any, margins: Any, offsets: Any, area: int, found: Any) -> None:
    """Pixels come in ``order``, from the peaks down. Each swallows the small trees beside it."""
    depth, height, width = size[0], size[1], size[2]
    rows, columns = height + 2 * margins[1], width + 2 * margins[2]
    steps = (offsets[:, 0] * rows + offsets[:, 1]) * columns + offsets[:, 2]
    # A pixel's parent; or for a root, minus its area. The margins stay unseen.
    parents = np.full((depth + 2 * margins[0]) * rows * columns, _UNSEEN, np.int32)
    places, pixels = np.empty(len(order), np.int32), np.empty(len(parents), np.int32)
    for line in range(depth * height):
        first = ((line // height + margins[0]) * rows + line % height + margins[1]) * columns
        for x in range(width):
            places[line * width + x] = first + margins[2] + x
            pixels[first + margins[2] + x] = line * width + x
    near = np.empty(len(steps) + 1, np.int64)
    for pixel in order:
        at, total, count = places[pixel], 1, 0
        parents[at] = -1
        # Most neighbours are unseen or the roots of large trees. They are passed with no branch.
        for step in steps:
            above, near[count] = parents[at + step], at + step
            count += int(above > -area)
            total = area if above == -area else total
        for root in near[:count]:
            above = parents[root]
            while above >= 0:
                if parents[above] >= 0:
                    above = parents[above]
                    parents[root] = above
                root, above = above, parents[above]
            if root != at:
                total = min(total - int(above), area)
                if -above < area:
                    parents[root] = at
        parents[at] = -total
    for pixel in range(len(order)):
        at = root = places[pixel]
        while parents[root] >= 0:
            root = parents[root]
        while parents[at] >= 0:
            parents[at], at = root, parents[at]
        found[pixel] = pixels[root]
