"""What a net is to learn at each pixel, and the forms in which that comes and goes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._adapters.items import class_numbers, unpack_item

_IGNORED = 255


class Target(NamedTuple):
    """Two planes ``(..., H, W)``.

    ``label`` is the class number, which for two classes may blend. ``weight`` is 0 where a pixel
    does not count.
    """

    label: Tensor
    weight: Tensor

    @classmethod
    def of(cls, numbers: Tensor, counts: Tensor) -> Self:
        """From class numbers, and the bools that say where they count."""
        return cls(numbers * counts, counts)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Target":
        return Target(change(self.label), change(self.weight))

    def numbers(self, ignore_index: int) -> Tensor:
        """Whole class numbers, with ``ignore_index`` where they do not count."""
        return (
            self.label.float().round().long().masked_fill(self.weight.float() < 0.5, ignore_index)
        )


class Batch(NamedTuple):
    """What ``SegmentationData`` gives: ``targets`` stacks label and weight, ``(N, 2, H, W)``."""

    image: Tensor
    targets: Tensor


def _is_one_hot(planes: Tensor) -> bool:
    return bool(((planes.sum(1) - 1).abs() < 1e-3).all())


class TargetReader:
    """Takes the ``Target`` out of anyone's batch."""

    def __init__(self) -> None:
        self.has_seen_one_hot = False

    def _from_planes(self, planes: Tensor, classes: int) -> Target:
        count = planes.shape[1]
        if count == classes and _is_one_hot(planes):
            # As a label and a weight, (0, 1) everywhere is a batch of background alone.
            self.has_seen_one_hot |= count > 2 or bool(planes[:, 0].any())
            if self.has_seen_one_hot:
                label = planes[:, 1] if count == 2 else planes.argmax(1).float()
                return Target(label, torch.ones_like(label))
        if count != 2 or self.has_seen_one_hot:
            raise ValueError(
                f"labels of shape {tuple(planes.shape)} must be one-hot for the net's {classes} "
                "classes, with the background; or else give class numbers (N, H, W)"
            )
        return Target(planes[:, 0], planes[:, 1])

    def __call__(self, batch: Any, classes: int) -> Target:
        """As floats ``(N, H, W)``."""
        if isinstance(batch, Batch):
            return Target(*batch.targets.float().unbind(1))
        _, label, region = unpack_item(batch)
        if label is None:
            raise ValueError("a batch must hold images and labels")
        if label.dim() == 4:
            target = self._from_planes(label.float(), classes)
        else:
            label = class_numbers(label)
            known = (label >= 0) & (label < classes)
            # Beside two classes, 255 is as likely to be the foreground.
            strangers = ~known if classes == 2 else ~known & (label != _IGNORED)
            if strangers.any():
                raise ValueError(
                    f"a label holds {int(label[strangers][0])}, but the net has {classes} classes; "
                    "give class numbers, or use SegmentationData, which finds the classes and "
                    "takes ignore"
                )
            target = Target.of(label, known).map(Tensor.float)
        return target if region is None else Target(target.label, target.weight * region)
