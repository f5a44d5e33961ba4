"""The scores of each case that ``score`` and ``evaluate`` report, and their summary."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._checks import check_choice
from .._operands import Steps
from ._contours import boundary_iou, surface_dice, surface_scores
from ._maps import Batch, Masks
from ._objects import match_objects, rates_of, totals_of
from ._overlaps import cldice, component_dice, dice
from ._topology import betti_error, betti_matching_error

# By its name, a score for each class.
Case = dict[str, list[float]]
# Beside the pixels' own, these need a longer name.
_OF_OBJECTS = {name: f"object_{name}" for name in ("precision", "recall", "f1")}


def _object_scores(totals: Any) -> Case:
    rates = rates_of(np.nan_to_num(totals))
    return {_OF_OBJECTS.get(name, name): rate.tolist() for name, rate in rates.items()}


@dataclasses.dataclass(frozen=True)
class Scoring:
    """Which scores to give beside Dice.

    Attributes:
        tolerance: of the surface Dice; None leaves the contours out.
        by_area: as in ``surface_dice``.
        boundary_iou: add it to the contours' scores.
        topology: add clDice and the Betti errors.
        objects: the IoU at which objects match; None leaves them out.
        connectivity: of both those: ``"box"``, through corners too, or ``"cross"``.
        include_background: whether class 0 is scored.
    """

    tolerance: float | None = None
    by_area: bool = False
    boundary_iou: bool = True
    topology: bool = False
    objects: float | None = None
    connectivity: str = "box"
    include_background: bool = True

    def __post_init__(self) -> None:
        if not 0 <= (self.tolerance or 0) < math.inf:
            raise ValueError(
                f"the surface Dice takes a tolerance of at least 0, got {self.tolerance}"
            )
        if not 0 <= (self.objects or 0) <= 1:
            raise ValueError(f"objects match at an IoU from 0 to 1, got {self.objects}")
        check_choice(self.connectivity, "connectivity", ("box", "cross"))

    @property
    def connects(self) -> bool:
        return self.topology or self.objects is not None

    @property
    def settings(self) -> dict[str, Any]:
        """Those that a report must name, since they change rankings."""
        named: dict[str, Any] = {"connectivity": self.connectivity} if self.connects else {}
        return named if self.objects is None else named | {"match_iou": self.objects}

    def _footprint(self, dims: int) -> Tensor:
        if self.connectivity == "box":
            return probes.box((3,) * dims, device="cpu")
        return probes.diamond(1, dims, device="cpu")

    def _contours(self, given: dict[str, Any], tolerance: float) -> dict[str, Tensor]:
        found = surface_scores(**given, tolerance=tolerance)
        if self.by_area:
            found["surface_dice"] = surface_dice(**given, tolerance=tolerance, by_area=True)
        scores = {name: found.pop(name) for name in ("hd95", "surface_dice")} | found
        if self.boundary_iou:
            scores["boundary_iou"] = boundary_iou(**given)
        return scores | {"missed": found["hd"].isinf().long()}

    def _topology(self, given: dict[str, Any], footprint: Tensor) -> dict[str, Tensor]:
        scores = {"cldice": cldice(**given)}
        for name, error in (("error", betti_error), ("matching", betti_matching_error)):
            by_dimension = error(**given, footprint=footprint).unbind(2)
            scores |= {f"betti{n}_{name}": each for n, each in enumerate(by_dimension)}
        return scores

    def _object_totals(self, prediction: Tensor, target: Tensor, **options: Any) -> Any:
        found = match_objects(prediction, target, self.objects or 0, dims=target.dim(), **options)
        return totals_of(found)[0, :, 0].numpy()

    def of(
        self,
        prediction: Tensor,
        target: Tensor,
        classes: int,
        spacing: Steps,
        ignore_index: int,
        ids: tuple[Tensor, Tensor] | None = None,
    ) -> Case:
        """Of one pair on the CPU. Objects are connected components, unless two classes have ids."""
        given: dict[str, Any] = {"guess": prediction, "truth": target, "classes": classes}
        given |= {"spacing": spacing, "dims": len(spacing), "ignore_index": ignore_index}
        given["include_background"] = self.include_background
        footprint = self._footprint(len(spacing))
        scores = {"dice": dice(**given)}
        if self.tolerance is not None:
            scores |= self._contours(given, self.tolerance)
        if self.topology:
            scores |= self._topology(given, footprint)
        if self.objects is not None:
            scores["component_dice"] = component_dice(**given, footprint=footprint)
        case = {name: each[0].tolist() for name, each in scores.items()}
        if self.objects is None:
            return case

        def of_class(masks: Masks, _: Steps) -> Any:
            if ids is not None and masks.number:
                true_ids = ids[1].masked_fill(target == ignore_index, -1)
                return self._object_totals(ids[0], true_ids, ignore_index=-1)
            both = map(torch.from_numpy, (masks.prediction, masks.target))
            return self._object_totals(*(F.label(m, footprint, dtype=torch.int32) for m in both))

        return case | _object_scores(Batch(**given).scores_of_masks(of_class, 4)[0].numpy().T)


def summary_of(cases: list[Case]) -> Case:
    """Means over the cases, or for counts their sums, from which the objects' ratios follow.

    A mean distance omits the ``missed``, and is ``inf`` if there are no others.
    """
    classes = max(len(case["dice"]) for case in cases)
    tables = {}
    for name in dict.fromkeys(name for case in cases for name in case):
        tables[name] = torch.full(
            (len(cases), classes), math.nan, dtype=torch.float64, device="cpu"
        )
        for row, case in zip(tables[name], cases, strict=True):
            row[: len(case.get(name, []))] = row.new_tensor(case.get(name, []))
    summary = {}
    for name, table in tables.items():
        means = table.nan_to_num(math.nan, math.nan).nanmean(0)
        summary[name] = means.masked_fill(means.isnan() & table.isinf().any(0), math.inf).tolist()
    if "missed" in tables:
        summary["missed"] = tables["missed"].nansum(0).long().tolist()
    if "matched_iou" in tables:
        summary |= _object_scores(totals_of(tables).nansum(0).numpy())
    summary["undefined"] = tables["dice"].isnan().sum(0).tolist()
    return summary
