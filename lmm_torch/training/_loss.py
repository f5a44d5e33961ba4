"""What a net is to learn at each pixel, and the loss."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from .._adapters.items import class_numbers, unpack_item
from ..functional._losses import maps_of
from ..nn import ShapeLoss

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


class EncodedBatch(NamedTuple):
    """With the features that a net's frozen encoder gives for the images."""

    image: Tensor
    targets: Tensor
    features: Tensor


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
        if isinstance(batch, (Batch, EncodedBatch)):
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
            unknown = ~known if classes == 2 else ~known & (label != _IGNORED)
            if unknown.any():
                raise ValueError(
                    f"a label holds {int(label[unknown][0])}, but the net has {classes} classes; "
                    "give class numbers, or use SegmentationData, which finds the classes and "
                    "takes ignore"
                )
            target = Target.of(label, known).map(Tensor.float)
        return target if region is None else Target(target.label, target.weight * region)


def _dice_loss(hits: Tensor, given: Tensor, true: Tensor) -> Tensor:
    """Over the whole batch, and over the classes that it holds."""
    present = true > 0
    return ((1 - 2 * hits / (given + true + 1)) * present).sum() / present.sum().clamp(min=1)


def _two_classes(
    logits: Tensor, label: Tensor, weight: Tensor, class_weight: Tensor, dice: float
) -> Tensor:
    loss = binary_cross_entropy_with_logits(logits, label, weight * class_weight, reduction="sum")
    loss = loss / (weight * class_weight).sum().clamp(min=1)
    if not dice:
        return loss
    given = logits.sigmoid() * weight
    return loss + dice * _dice_loss((given * label).sum(), given.sum(), (label * weight).sum())


def loss_of(logits: Tensor, target: Target, class_weights: Tensor | None, dice: float) -> Tensor:
    """Logits are ``(N, classes or 1, H, W)``."""
    label, weight = target
    if logits.shape[1] == 1:
        class_weight = torch.ones_like(label)
        if class_weights is not None:
            class_weight = torch.lerp(class_weights[0], class_weights[1], label)
        return _two_classes(logits[:, 0], label, weight, class_weight, dice)
    numbers = label.long()
    logs = logits.contiguous().log_softmax(1)
    of_truth = logs.gather(1, numbers[:, None])[:, 0]
    weighted = weight if class_weights is None else weight * class_weights[numbers]
    loss = -(of_truth * weighted).sum() / weighted.sum().clamp(min=1)
    if not dice:
        return loss

    def per_class(values: Tensor) -> Tensor:
        return logs.new_zeros(logs.shape[1]).index_add(0, numbers.flatten(), values.flatten())

    given = (logs.exp() * weight[:, None]).sum((0, 2, 3))
    return loss + dice * _dice_loss(per_class(of_truth.exp() * weight), given, per_class(weight))


def shape_loss(loss: ShapeLoss, logits: Tensor, target: Target) -> Tensor:
    """Where pixels count. A label of two classes may blend."""
    label = target.label if logits.shape[1] == 1 else target.label.round()
    label = label.masked_fill(target.weight <= 0.5, -1)[:, None]
    options: Any = {"ignore_index": -1, "include_background": loss.include_background}
    return loss.of_maps(maps_of(logits, label, from_logits=True, **options))
