"""How a metric reads a prediction and a target."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._checks import integer
from .._kernels.surfaces import VOID
from .._operands import Spacing, Steps, as_label_map, spacings_of, void_in
from .._public import check_eager

_MOST_CLASSES = 2**20


def _check_classes(y: Tensor, classes: int, name: str) -> None:
    low, high = map(int, y.aminmax())
    if low < 0 or high >= classes:
        raise ValueError(
            f"{name} holds {low if low < 0 else high}, but classes={classes} allows 0 to "
            f"{classes - 1}; name a value of the target that is no class as ignore_index"
        )


def checked_pairs(
    guess: Tensor,
    truth: Tensor,
    classes: int,
    spacing: Spacing,
    dims: int | None,
    ignore_index: int | None,
) -> Iterator[tuple[Tensor, Tensor, Steps, bool]]:
    """Each checked pair, with ``VOID`` where it does not count; and whether there is any such."""
    integer(classes, "classes", 1, _MOST_CLASSES)
    guess = as_label_map(guess, "the prediction")
    truth = as_label_map(truth, "the target")
    if guess.shape != truth.shape or guess.device != truth.device:
        raise ValueError(
            "the prediction and the target must be of one shape on one device, got "
            f"{tuple(guess.shape)} on {guess.device} and {tuple(truth.shape)} on {truth.device}"
        )
    check_eager(truth)
    spacings = spacings_of(truth, spacing, dims, are_classes=True)
    size = truth.shape[-len(spacings[0]) :]
    leading = truth.shape[: -len(size)]
    if leading[1:] not in ((), (1,)):
        raise ValueError(
            f"the maps must be class numbers (N, *size) or (N, 1, *size), but {tuple(truth.shape)} "
            f"has {len(size)} spatial axes here; of one-hot maps pass the argmax, and give the "
            "spacing a number for each spatial axis"
        )
    count = leading.numel()
    if not size.numel():
        raise ValueError(f"the maps must not be empty, got {tuple(truth.shape)}")
    void = void_in(truth, ignore_index)
    pairs = zip(guess.reshape(count, *size), truth.reshape(count, *size), strict=True)
    for number, pair in enumerate(pairs):
        maps = [y.byte() if y.dtype == torch.bool else y for y in pair]
        is_void = None if void is None else maps[1] == void
        if is_void is not None and not is_void.view(torch.uint8).amax():
            is_void = None
        for y, name in zip(maps, ("the prediction", "the target"), strict=True):
            _check_classes(y if is_void is None else y.masked_fill(is_void, 0), classes, name)
        if is_void is not None:
            maps = [y.to(torch.int32, copy=True).masked_fill_(is_void, VOID) for y in maps]
        yield maps[0], maps[1], spacings[number * len(spacings) // count], is_void is not None
