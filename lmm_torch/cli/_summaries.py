"""Scores by class, as tables for a terminal."""

from collections.abc import Iterable, Sequence
from typing import Any

_COUNTS = ("missed", "undefined", "true_positives", "false_positives", "false_negatives")
_CONTOURS = ("hd95", "surface_dice", "hd", "asd", "assd", "boundary_iou", "missed", "undefined")
_BETTI = [f"betti{n}_{name}" for name in ("error", "matching") for n in range(3)]
_OBJECTS = (*_COUNTS[2:], "object_f1", "panoptic_quality", "component_dice")
_CONNECTIVITIES = {"box": "box (through corners too)", "cross": "cross (through sides alone)"}


def _table(summary: dict[str, Any], names: Iterable[str], titles: Sequence[Any]) -> list[str]:
    columns = [["class", *map(str, titles)]]
    for name in filter(summary.__contains__, names):
        form = "d" if name in _COUNTS else ".4f"
        columns.append([name, *(f"{value:{form}}" for value in summary[name])])
    widths = [max(map(len, column)) for column in columns]
    return ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns, strict=True)]


def summary_lines(summary: dict[str, Any], titles: Sequence[Any], unit: str) -> list[str]:
    """Of ``summary_of`` with its settings."""
    lines = []
    if "missed" in summary:
        lines += ["", f"Overlaps and contours, in {unit}, as means over the cases:"]
        lines += _table(summary, ("dice", *_CONTOURS), titles)
        lines.append(
            "missed: the class is in only one map. That counts as 0, and distances omit it."
        )
        lines.append("undefined: the class is in neither map, and every mean omits it.")
    connectivity = _CONNECTIVITIES.get(summary.get("connectivity", ""))
    if "cldice" in summary:
        lines += ["", f"Topology, connected by the {connectivity}, as means over the cases:"]
        lines += _table(summary, ("cldice", *_BETTI), titles)
    if "match_iou" in summary:
        iou = summary["match_iou"]
        lines += ["", f"Objects, connected by the {connectivity}, matched at an IoU of {iou:g}:"]
        lines += _table(summary, _OBJECTS, titles)
    return lines
