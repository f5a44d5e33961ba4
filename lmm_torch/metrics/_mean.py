"""Any metric as a torchmetrics ``Metric``."""

import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from .._checks import check_choice
from .._public import public
from . import _contours, _overlaps, _topology
from ._maps import Batch, MetricOptions, Pair
from ._objects import match_objects, rates_of, totals_of

_STATISTICS = ("mean", "mean_without_missed", "missed", "undefined", "cases")
_BY_CLASS = (
    _contours.average_surface_distance,
    _contours.boundary_iou,
    _contours.hausdorff_distance,
    _contours.surface_dice,
    _contours.surface_scores,
    _overlaps.cldice,
    _overlaps.component_dice,
    _overlaps.dice,
    _topology.betti_error,
    _topology.betti_matching_error,
)
_MOST_AXES = 4


@public(reads_values=True, gives_a_map=False)
def _in_one_map(guess: Tensor, truth: Tensor, options: dict[str, Any]) -> Tensor:
    """1 where just one of the maps holds a class. An overlap of 0 would not tell."""

    def score(pair: Pair) -> Iterator[tuple[int, bool]]:
        for number, areas in _overlaps.areas_of(pair.prediction, pair.target, pair.scored):
            yield number, not areas[:2].all()

    shared = {name: options[name] for name in MetricOptions.__annotations__ if name in options}
    if options.get("footprint") is not None:
        shared["dims"] = options["footprint"].dim()
    return Batch(guess, truth, options.get("classes"), options.get("spacing"), **shared).scores(
        score
    )


class Mean(Metric):
    """The mean of a metric over all the cases of an epoch, and over all DDP processes.

    ``update`` takes what the metric does, and a batch's own ``spacing``. ``compute`` gives a value
    for each class. A case is *undefined* if a class is in neither map, and the mean passes over it.
    It is *missed* if the class is in only one. Its overlap of 0 then counts, and so does its
    distance of ``inf``, which makes the mean ``inf``. ``report`` gives the counts of both.

    For ``match_objects`` the counts are pooled over the cases, and the ratios follow from them. It
    and ``surface_scores`` give a dict.

    Args:
        metric: one of this package's functions, or any that gives a row for each sample.
        select: makes ``compute`` give one number, as Lightning's ``log`` needs. It indexes the
            result, such as ``1``, ``slice(1, None)``, ``(1, 0)`` or ``"f1"``; several values are
            averaged, and several counts of cases added.
        statistic: what ``compute`` gives: ``"mean"``, ``"mean_without_missed"``, or the number of
            ``"missed"``, of ``"undefined"`` or of all ``"cases"``.
        **options: the metric's own, such as ``classes``.

    Raises:
        ValueError: if ``statistic`` is another word, or a batch gives another shape of result.

    Examples:
        >>> truth = torch.eye(4).long().expand(2, 1, 4, 4)
        >>> hausdorff = metrics.Mean(metrics.hausdorff_distance, classes=2)
        >>> hausdorff.update(truth * torch.tensor([1, 0]).view(2, 1, 1, 1), truth)
        >>> hausdorff.compute()[1], hausdorff.report()["missed"]
        (tensor(inf), tensor([0, 1]))
    """

    is_differentiable = False
    full_state_update = False
    shape: Tensor

    def __init__(
        self,
        metric: Callable[..., Any],
        *,
        select: Any = None,
        statistic: str = "mean",
        **options: Any,
    ) -> None:
        super().__init__()
        check_choice(statistic, "statistic", _STATISTICS)
        if isinstance(metric, functools.partial) and not metric.args:
            options = metric.keywords | options
            metric = metric.func
        self.metric = metric
        self.options = options
        self.select = select
        self.statistic = statistic
        # A MetricCollection takes metrics for one if their states have equal names and values.
        self._rows_name = f"rows_{zlib.crc32(repr((metric, options)).encode())}"
        # The rows are flat, so that a process that had no batch can join in.
        self.add_state(self._rows_name, [], "cat")
        self.add_state("shape", torch.zeros(_MOST_AXES, dtype=torch.int64), "max")

    def _rows(self, maps: tuple[Tensor, ...], options: dict[str, Any]) -> Tensor:
        """``(N, fields, ...)``. The last field is whether the case was missed."""
        found = self.metric(*maps, **options)
        if self.metric is match_objects:
            fields = totals_of(found)
            is_missed = found["precision"].isnan() != found["recall"].isnan()
        else:
            scores = found.values() if self.metric is _contours.surface_scores else [found]
            fields = torch.stack([*scores], 1).float()
            is_missed = fields[:, 0].isinf()
        if self.metric in _BY_CLASS:
            in_one = _in_one_map(maps[0], maps[1], options) == 1
            is_missed |= in_one if is_missed.dim() == 2 else in_one[..., None]
        return torch.cat([fields, is_missed[:, None].float()], 1)

    def update(self, *maps: Tensor, **options: Any) -> None:
        rows = self._rows(maps, self.options | options).to(self.device)
        shape = self.shape.new_zeros(_MOST_AXES)
        shape[: rows.dim() - 1] = shape.new_tensor(rows.shape[1:])
        if self.shape.any() and not self.shape.equal(shape):
            raise ValueError("this batch has other classes, channels or axes than those before it")
        self.shape = shape
        getattr(self, self._rows_name).append(rows.flatten())

    def _statistic(self, name: str) -> Any:
        if not self.shape.any():
            return torch.tensor(torch.nan if name.startswith("mean") else 0, device=self.device)
        shape = [length for length in self.shape.tolist() if length]
        rows = dim_zero_cat(getattr(self, self._rows_name)).cpu().double().view(-1, *shape)
        fields = rows[:, :-1]
        is_missed = rows[:, -1] == 1
        if name == "mean_without_missed":
            fields = fields.masked_fill(is_missed[:, None], torch.nan)
        if name.startswith("mean"):
            return self._means(fields)
        is_undefined = fields[:, 0].isnan()
        if self.metric is match_objects:
            is_undefined = fields.sum(1) == 0
        counted = {"missed": is_missed, "undefined": is_undefined}
        return counted.get(name, torch.ones_like(is_missed)).sum(0).to(self.device)

    def _means(self, fields: Tensor) -> Any:
        if self.metric is match_objects:
            pooled = rates_of(fields.nansum(0).numpy())
            return {name: torch.from_numpy(each).to(self.device) for name, each in pooled.items()}
        means = fields.nanmean(0).float().to(self.device)
        if self.metric is _contours.surface_scores:
            return dict(zip(_contours.SURFACE_SCORES, means, strict=True))
        return means[0]

    def compute(self) -> Any:
        found = self._statistic(self.statistic)
        if self.select is None or not self.shape.any():
            return found
        index = self.select if isinstance(self.select, tuple) else (self.select,)
        if isinstance(index[0], str):
            found = found[index[0]] if isinstance(found, dict) else found
            index = index[1:]
        chosen = found[index].float()
        return chosen.nanmean() if self.statistic.startswith("mean") else chosen.sum()

    def report(self) -> dict[str, Any]:
        """Every ``statistic`` by its name, for each class. Under DDP, each process must call it."""
        with self.sync_context():
            return {name: self._statistic(name) for name in _STATISTICS}
