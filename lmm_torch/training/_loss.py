"""The training loss."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ..nn import CLDiceLoss
from ._targets import Target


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


def connectivity_loss(logits: Tensor, target: Target) -> Tensor:
    """clDice of every class but the first, where pixels count."""
    label, weight = target
    if logits.shape[1] == 1:
        given = logits.sigmoid()
        true = label[:, None]
    else:
        numbers = torch.arange(1, logits.shape[1], device=label.device).view(-1, 1, 1)
        given = logits.softmax(1)[:, 1:]
        true = label[:, None] == numbers
    return CLDiceLoss()(given * weight[:, None], true * weight[:, None])
