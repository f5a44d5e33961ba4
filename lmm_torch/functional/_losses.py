"""Shape-aware losses."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from .. import probes
from .._checks import check_choice, check_tensor, integer
from .._conditions import required
from .._kernels import distances
from .._kernels.dispatch import modes
from .._kernels.soft_skeleton import soft_skeleton
from .._operands import Spacing, Steps, by_spacing, check_implied, signed, spacings_of, void_in
from .._public import public
from ._basic import dilation
from ._binary import thin
from ._skeleton import SLACK

_SMOOTH = 1.0
_TINY = 1e-4
_ITERATIONS = 10
# clDice takes so many pixels at a time.
_CPU_PIXELS = 1 << 16
_DEVICE_PIXELS = 1 << 22
_MOST_PARTS = 4
# More channels than this are more likely the rows of a picture.
_MOST_SIGNALS = 4


class LossOptions(TypedDict, total=False):
    """What every loss takes; ``nn.ShapeLoss`` describes them."""

    from_logits: bool | str
    reduction: str
    ignore_index: int | None
    include_background: bool | None
    dims: int | None


class Maps(NamedTuple):
    """Each is ``(N, C, *size)``, and the first two are 0 where a pixel does not count."""

    probabilities: Tensor
    target: Tensor
    # Bool, perhaps with one channel; None if all pixels count.
    counts: Tensor | None
    # Whether each condition on the inputs is broken, and its message.
    faults: tuple[tuple[Tensor, str], ...] = ()
    reduction: str = "mean"

    @classmethod
    def of(cls, probabilities: Tensor, target: Tensor, counts: Tensor | None) -> "Maps":
        if counts is None:
            return cls(probabilities, target, None)
        return cls(torch.where(counts, probabilities, 0), target * counts, counts)

    @property
    def dims(self) -> int:
        return self.target.dim() - 2

    @property
    def inside(self) -> Tensor:
        return self.target if self.target.dtype == torch.bool else self.target > 0.5

    def mean(self, costs: Tensor) -> Tensor:
        """The loss, from a cost for each pixel that counts."""
        sums = costs.flatten(1).sum(1)
        if self.counts is None:
            return self.reduced(sums / max(math.prod(costs.shape[1:]), 1))
        return self.reduced(sums, self.counts.expand_as(costs).flatten(1).sum(1))

    def reduced(self, sums: Tensor, terms: Tensor | None = None) -> Tensor:
        """The checked loss, from each sample's sum of so many terms; by default of one."""
        if self.reduction == "mean":
            count: Any = (
                torch.sym_max(sums.shape[0], 1) if terms is None else terms.sum().clamp(min=1)
            )
            loss = sums.sum() / count
        else:
            loss = sums if terms is None else sums / terms.clamp(min=1)
            loss = loss.sum() if self.reduction == "sum" else loss
        for is_broken, message in self.faults:
            loss = required(loss, is_broken, message, late=True)
        return loss


def _range_faults(values: Tensor, allows_nan: bool) -> list[tuple[Tensor, str]]:
    if values.dtype == torch.bool or not values.numel():
        return []
    low, high = values.detach().aminmax()
    is_beyond = (low < -SLACK) | (high > 1 + SLACK)
    advice = "apply a sigmoid or a softmax first, or pass from_logits=True"
    message = f"probabilities and target must lie in [0, 1]; {advice}"
    return [(is_beyond if allows_nan else is_beyond | low.isnan(), message)]


def _holds_numbers(scores: Tensor, target: Tensor, dims: int | None) -> bool:
    """Whether the target is class numbers, and not one map for each channel."""
    check_tensor(scores, "probabilities")
    check_tensor(target, "target")
    size = scores.shape[2:]
    are_maps = target.shape == scores.shape
    are_numbers = target.shape in ((*scores.shape[:1], *size), (*scores.shape[:1], 1, *size))
    if not 1 <= len(size) <= 3 or not (are_maps or are_numbers):
        raise ValueError(
            "probabilities must be (N, C, *size) with 1 to 3 spatial axes, and the target the same "
            f"or class numbers (N, *size); got {tuple(scores.shape)} and {tuple(target.shape)}"
        )
    check_implied(dims, len(size), "each map, beside its batch and its channels,")
    if are_maps and dims is None and len(size) == 1 and scores.shape[1] > _MOST_SIGNALS:
        raise ValueError(
            f"maps of {tuple(target.shape)} may be pictures or signals; give pictures a channel "
            "axis with unsqueeze(1), and for signals pass dims=1"
        )
    return not are_maps


def _class_fault(numbers: Tensor, classes: int, counts: Tensor | None) -> tuple[Tensor, str]:
    highest = classes - 1
    if not numbers.is_floating_point() and numbers.dtype != torch.bool:
        highest = min(highest, torch.iinfo(numbers.dtype).max)  # Torch would wrap it round.
    is_class = (numbers >= 0) & (numbers <= highest)
    if numbers.is_floating_point():
        is_class &= numbers == numbers.round()
    is_stranger = ~is_class if counts is None else counts & ~is_class
    message = f"the target must hold class numbers from 0 to {classes - 1}, or ignore_index"
    return is_stranger.any(), message


def check_loss_options(from_logits: bool | str, reduction: str) -> None:
    if isinstance(from_logits, str):
        check_choice(from_logits, "from_logits", ("sigmoid", "softmax"))
    check_choice(reduction, "reduction", ("mean", "sum", "none"))


def _activated(logits: Tensor, from_logits: bool | str, are_numbers: bool) -> Tensor:
    has_one_channel = logits.shape[1] == 1
    if from_logits == "softmax" and has_one_channel:
        raise ValueError('a softmax of one channel is always 1; pass from_logits="sigmoid"')
    if from_logits == "sigmoid" or has_one_channel:
        return logits.sigmoid()
    if from_logits == "softmax" or are_numbers:
        return logits.softmax(1)
    raise ValueError(
        "logits of several channels may want a softmax or a sigmoid; with a map for each channel, "
        'pass from_logits="softmax" or "sigmoid"'
    )


def maps_of(
    scores: Tensor,
    target: Tensor,
    from_logits: bool | str = False,
    ignore_index: int | None = None,
    include_background: bool | None = None,
    dims: int | None = None,
    reduction: str = "mean",
) -> Maps:
    check_loss_options(from_logits, reduction)
    are_numbers = _holds_numbers(scores, target, dims)
    channels = scores.shape[1]
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    faults = []
    if from_logits:
        scores = _activated(scores, from_logits, are_numbers)
    else:
        faults += _range_faults(scores, allows_nan=True)
    if target.dim() < scores.dim():
        target = target.unsqueeze(1)
    target = signed(target, "target")
    void = ignore_index if target.is_floating_point() else void_in(target, ignore_index)
    counts = None if void is None else target != void
    if not are_numbers:
        maps = Maps.of(scores, target, counts)
        faults += _range_faults(maps.target, allows_nan=False)
        if include_background is False and channels > 1:
            kept: Any = [None if each is None else each[:, 1:] for each in maps[:3]]
            maps = Maps(*kept)
        return maps._replace(faults=tuple(faults), reduction=reduction)
    classes = max(channels, 2)
    faults.append(_class_fault(target, classes, counts))
    first = int(channels > 1 and not include_background)
    listed = torch.arange(classes - channels + first, classes, device=target.device)
    one_hot = target == listed.view(-1, *[1] * (target.dim() - 2))
    return Maps.of(scores[:, first:], one_hot, counts)._replace(
        faults=tuple(faults), reduction=reduction
    )


def _sums_of(lines: Tensor, other: Tensor) -> Tensor:
    """For each map, how much of its skeleton lies within the other map, and how much there is."""
    return torch.stack([(lines * other).flatten(1).sum(1), lines.flatten(1).sum(1)], 1)


def _in_parts(maps: Maps) -> Iterator[tuple[Any, ...]]:
    """Of all maps in a row. A dozen temporary copies of a large batch would not fit in memory."""
    count = 1
    if modes.is_eager(maps.probabilities):
        pixels = _CPU_PIXELS if maps.probabilities.is_cpu else _DEVICE_PIXELS
        count = min(maps.probabilities.numel() // pixels + 1, _MOST_PARTS)
    given = [each for each in maps[:3] if each is not None]
    shape = maps.probabilities.shape
    return zip(*[each.expand(shape).flatten(0, 1).chunk(count) for each in given], strict=True)


def cldice(maps: Maps, iterations: int | None) -> Tensor:
    steps = _ITERATIONS if iterations is None else integer(iterations, "iterations", 0)
    sums = []
    for probabilities, target, *masks in _in_parts(maps):
        counts = masks[0] if masks else None
        target = target.to(probabilities.dtype)
        true_lines = soft_skeleton(target, steps, maps.dims, counts, whole=iterations is None)
        lines = soft_skeleton(probabilities, steps, maps.dims, counts)
        sums.append(torch.stack([_sums_of(lines, target), _sums_of(true_lines, probabilities)], 1))
    totals = torch.cat(sums).unflatten(0, maps.target.shape[:2]).sum(1) + _SMOOTH
    precision, recall = (totals[..., 0] / totals[..., 1]).unbind(1)
    return maps.reduced(1 - 2 * precision * recall / (precision + recall + _TINY))


def _squares_to_other_side(mask: Tensor, maps: Maps, spacing: Spacing) -> Tensor:
    """They are 0 in a map that has no other side. What does not count is on neither."""
    spacings = spacings_of(mask, spacing, maps.dims)

    def from_within(side: Tensor) -> Tensor:
        side = side if maps.counts is None else side | ~maps.counts
        return by_spacing(distances.squares_to_false, spacings, side)

    return from_within(mask).add_(from_within(~mask)).nan_to_num_(posinf=0)


def boundary(maps: Maps, spacing: Spacing) -> Tensor:
    inside = maps.inside
    far = distances.root_of(_squares_to_other_side(inside, maps, spacing))
    return maps.mean(maps.probabilities * torch.where(inside, -far, far))


def hausdorff(maps: Maps, alpha: float, spacing: Spacing) -> Tensor:
    if not 0 < alpha < math.inf:
        raise ValueError(f"alpha must be a positive number, got {alpha!r}")

    def costs_by(mask: Tensor) -> Tensor:
        squares = _squares_to_other_side(mask, maps, spacing)
        return squares if alpha == 2 else squares.pow_(alpha / 2)

    costs = costs_by(maps.inside).add_(costs_by(maps.probabilities > 0.5))
    errors = maps.probabilities - maps.target.to(maps.probabilities.dtype)
    return maps.mean(errors.square() * costs)


def skeleton_recall(maps: Maps, radius: int) -> Tensor:
    inside = maps.inside
    whole = inside
    if maps.counts is not None:
        # Thinning would take the rim of what is ignored for a contour.
        steps: Steps = (1.0,) * maps.dims
        whole = distances.from_nearest(inside, ~maps.counts.expand_as(inside), steps)[1]
    diamond = probes.diamond(radius, maps.dims, device=inside.device)
    tubes = (dilation(thin(whole, maps.dims), diamond) & inside).flatten(2)
    sizes = tubes.sum(2)
    found = (maps.probabilities.flatten(2) * tubes).sum(2)
    missed = (sizes - found) / sizes.clamp(min=1)
    return maps.reduced(missed.sum(1), sizes.count_nonzero(1))


@public(gives_a_map=False)
def cldice_loss(
    probabilities: Tensor,
    target: Tensor,
    iterations: int | None = None,
    **options: Unpack[LossOptions],
) -> Tensor:
    """One minus the soft clDice of Shit et al. (CVPR 2021), as a mean over the batch.

    It asks how much of each one's soft skeleton lies within the other, so a gap in a thin line
    costs as much as one in a thick line. With ``iterations`` and ``include_background=True`` it
    equals MONAI's ``SoftclDiceLoss``. Two empty maps give about 0, and NaN gives NaN.

    Args:
        probabilities: ``(N, C, *size)``, with 1 to 3 spatial axes.
        target: the same, or class numbers ``(N, *size)``.
        iterations: as in ``skeleton``. If it is not given, the prediction takes 10, and the target
            is thinned all the way, however thick it is.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Returns:
        A scalar, or ``(N,)`` with ``reduction="none"``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> line = torch.zeros(1, 1, 5, 40)
        >>> line[..., 2, :] = 1
        >>> F.cldice_loss(line * (torch.arange(40) < 20), line).round(decimals=2)
        tensor(0.3200)
    """
    return cldice(maps_of(probabilities, target, **options), iterations)


@public(gives_a_map=False)
def boundary_loss(
    probabilities: Tensor, target: Tensor, spacing: Spacing = None, **options: Unpack[LossOptions]
) -> Tensor:
    """The mean of the probabilities times the target's ``signed_distance``.

    It penalises a wrong pixel by how far it lies from the contour, and is negative for a good
    prediction. A map whose target is empty or full has no contour, and counts as 0.

    Source: Kervadec et al., Medical Imaging with Deep Learning, 2019.

    Args:
        probabilities: ``(N, C, *size)``, with 1 to 3 spatial axes.
        target: the same, and true above one half; or class numbers ``(N, *size)``.
        spacing: as in ``distance_transform``.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Returns:
        A scalar, or ``(N,)`` with ``reduction="none"``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> target = torch.tensor([[[0.0, 0, 1, 1]]])
        >>> F.boundary_loss(target, target)
        tensor(-0.7500)
    """
    if spacing is not None:
        options.setdefault("dims", getattr(probabilities, "ndim", 2) - 2)
    return boundary(maps_of(probabilities, target, **options), spacing)


@public(gives_a_map=False)
def hausdorff_loss(
    probabilities: Tensor,
    target: Tensor,
    alpha: float = 2.0,
    spacing: Spacing = None,
    **options: Unpack[LossOptions],
) -> Tensor:
    """The mean squared error, weighted by the distances to both contours to the power ``alpha``.

    The prediction's contour is where it passes one half. A map that is empty or full has no
    contour, and its distances count as 0. It equals MONAI's ``HausdorffDTLoss`` at the same
    ``include_background``. It grows with the square of the picture's side, so give it a small
    weight.

    Source: Karimi and Salcudean, IEEE Transactions on Medical Imaging 39, 2020.

    Args:
        probabilities: ``(N, C, *size)``, with 1 to 3 spatial axes.
        target: the same, or class numbers ``(N, *size)``.
        alpha: higher penalises far errors more.
        spacing: as in ``distance_transform``.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Returns:
        A scalar, or ``(N,)`` with ``reduction="none"``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> target = torch.tensor([[[0.0, 0, 0, 1]]])
        >>> F.hausdorff_loss(torch.tensor([[[1.0, 0, 0, 1]]]), target)
        tensor(2.5000)
    """
    return hausdorff(maps_of(probabilities, target, **options), alpha, spacing)


@public(reads_values=True, gives_a_map=False)
def skeleton_recall_loss(
    probabilities: Tensor, target: Tensor, radius: int = 2, **options: Unpack[LossOptions]
) -> Tensor:
    """One minus the mean probability on a tube round the target's centre lines.

    The mean is over the maps whose target is not empty. Only the target is thinned, which makes it
    cheaper than clDice; that goes through the CPU. It rewards recall alone.

    Source: Kirchhoff et al., ECCV 2024.

    Args:
        probabilities: ``(N, C, *size)``, with 2 or 3 spatial axes.
        target: the same, or class numbers ``(N, *size)``.
        radius: of the tube, in steps along the axes. It stays within the target.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Returns:
        A scalar, or ``(N,)`` with ``reduction="none"``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> line = torch.zeros(1, 1, 5, 40)
        >>> line[..., 2, :] = 1
        >>> F.skeleton_recall_loss(line * (torch.arange(40) < 30), line)
        tensor(0.2500)
    """
    return skeleton_recall(maps_of(probabilities, target, **options), radius)
