"""The loss, the optimiser and the validation of a segmentation net."""

import math
from typing import Any, Literal

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor
from torch.nn import Module

from .._adapters.logits import input_channels, logits_of
from .._operands.images import with_channels
from ..data.transforms import Exposure
from ..models import UNet
from ..nn import Morphology
from ..segmentation import Segmentation, Segmenter
from . import _validation
from ._loss import loss_of

CHECKPOINT_VERSION = 1
_WARM_UP = 0.03
# In theory all of the class weights' bias should go. CamVid's validation frames prefer this much.
_BIAS_REMOVED = 0.75
# Each validation image is also scored with a sixth of its light.
_DIM = Exposure(213.0, rounding=True)


class SegmentationTask(LightningModule):
    """Trains a net that maps ``(N, C, H, W)`` images to logits, on ``SegmentationData``.

    The net gives one logit per class, or just one for two classes. It may return them in a dict, as
    torchvision's do, and may need sizes in multiples of 32. The loss is cross-entropy over the
    pixels that count. Validation is in normal and in dim light. For two classes it logs AUC and F1,
    and sets ``threshold`` to the probability with the best mean F1; for more it logs mIoU.

    Args:
        net: the net to train.
        learning_rate: AdamW's peak rate, reached after a warm-up and lowered along a cosine.
        probe_learning_rate: the same for probes. At M=256, 0.004 is about one grey level.
        weight_decay: for convolutions only.
        area: stored with the model, whose masks are then this fraction of the field of view. It
            suits a net too small to judge a picture's contrast, and does not affect training.
        class_weights: one per class, or "balanced" for the inverse root of each one's frequency.
        dice: the weight of a soft Dice loss beside the cross-entropy. It helps small classes.
        threshold: a fixed one for two classes, in place of the one that validation would choose.

    Examples:
        >>> task = training.SegmentationTask(models.SegmentationNet(classes=3), dice=0.5)
        >>> task(torch.rand(2, 3, 20, 30)).shape
        torch.Size([2, 3, 20, 30])
    """

    def __init__(
        self,
        net: Module,
        learning_rate: float = 4e-3,
        probe_learning_rate: float = 2e-4,
        weight_decay: float = 0.05,
        area: float | None = None,
        *,
        class_weights: list[float] | Literal["balanced"] | None = None,
        dice: float = 0.0,
        threshold: float | None = None,
    ) -> None:
        super().__init__()
        for name, fraction in (("area", area), ("threshold", threshold)):
            if fraction is not None and not 0 < fraction < 1:
                raise ValueError(f"{name} must be null or between 0 and 1, got {fraction}")
        if dice < 0 or (isinstance(class_weights, list) and min(class_weights, default=-1) < 0):
            raise ValueError("dice and class_weights must not be negative")
        self.net, self.threshold, self.area = net, threshold or 0.5, area
        self.learning_rate, self.probe_learning_rate = learning_rate, probe_learning_rate
        self.weight_decay, self.class_weights, self.dice = weight_decay, class_weights, dice
        self._fixed_threshold = threshold
        self._weights: Tensor | None = None
        self._counts: Tensor | None = None
        self._classes = 2
        self._labelled: int | None = None

    def _logits(self, images: Tensor) -> Tensor:
        return logits_of(self.net, with_channels(images, input_channels(self.net, 3)))

    def forward(self, images: Tensor) -> Tensor:
        """Logits ``(N, H, W)`` for two classes, and ``(N, classes, H, W)`` for more."""
        return self._logits(images).squeeze(1)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        self._labelled = len(data.classes) if hasattr(data, "class_fractions") else None  # type: ignore[union-attr]
        if self.class_weights == "balanced":
            if self._labelled is None:
                raise ValueError(
                    'class_weights="balanced" needs SegmentationData; list them instead'
                )
            fractions = data.class_fractions  # type: ignore[union-attr]
            self._weights = (
                torch.where(fractions > 0, fractions.rsqrt(), 0) / fractions.sqrt().sum()
            )
        elif self.class_weights is not None:
            self._weights = torch.tensor(self.class_weights, dtype=torch.float32)

    def on_fit_start(self) -> None:
        # A loaded net is in eval mode, and Lightning would leave it so. Frozen parts of one stay.
        if not self.net.training:
            self.net.train()
        self._weights = None if self._weights is None else self._weights.to(self.device)

    def _check_classes(self, logits: Tensor) -> None:
        self._classes = max(logits.shape[1], 2)
        if self._labelled not in (None, self._classes):
            raise ValueError(
                f"the labels have {self._labelled} classes, but the net gives {self._classes}; "
                "build it with as many, or change --data.classes"
            )
        if self._weights is not None and len(self._weights) != self._classes:
            raise ValueError(f"class_weights must hold {self._classes} numbers, one per class")

    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> Tensor:
        logits, (label, weight) = self._logits(batch[0]), batch[1].float().unbind(1)
        self._check_classes(logits)
        loss = loss_of(logits, label, weight, self._weights, self.dice)
        self.log(
            "train/loss", loss, on_step=True, on_epoch=True, prog_bar=True, batch_size=len(label)
        )
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], _: int) -> Tensor:
        """Returns the foreground's probability, or the class numbers, as ``(N, H, W)``."""
        images, (label, weight) = batch[0].float(), batch[1].float().unbind(1)
        images = with_channels(images, input_channels(self.net, 3))
        segmenter = Segmenter(self.net, flips=False)
        # The saved net runs in float32, so that is what the threshold must suit.
        with torch.autocast(self.device.type, enabled=False):
            found: list[Segmentation] = [segmenter(lit) for lit in (images, _DIM(images))]
        self._is_binary = found[0].mask.dtype == torch.bool
        classes, label = self._labelled or self._classes, label.round().long()
        counts = torch.stack([_validation.count(f, label, weight > 0.5, classes) for f in found])
        self._counts = counts if self._counts is None else self._counts + counts
        return found[0].score if self._is_binary else found[0].mask

    def on_validation_epoch_end(self) -> None:
        if self._counts is None:
            return
        counts = self.trainer.strategy.reduce(self._counts.to(self.device), reduce_op="sum").cpu()
        self._counts = None
        if self._is_binary:
            scores = _validation.two_class_scores(counts, self._fixed_threshold)
            self.threshold = scores["threshold"]
        else:
            scores = _validation.many_class_scores(counts)
        self.log_dict({f"val/{name}": value for name, value in scores.items()}, sync_dist=True)

    def remove_class_bias(self) -> bool:
        """Shift the logits against the class weights, which make a net overstate rare classes.

        That helps after a long run and hurts after a short one, so validate the result.

        Returns:
            Whether the net changed. It does if there are weights, more than two classes, and a
            ``models.UNet`` as the backbone.
        """
        backbone, weights = getattr(self.net, "backbone", None), self._weights
        bias = backbone.head.bias if isinstance(backbone, UNet) else None
        if weights is None or bias is None or len(bias) < 3:
            return False
        # A class of no weight was never learnt, and must gain on no other.
        weights = torch.where(weights > 0, weights, weights.max())
        bias.data -= _BIAS_REMOVED * weights.log().to(bias)
        return True

    def _schedule(self) -> Any:
        """The fraction of the peak rate at each step. It follows steps or time, whichever leads."""
        trainer = self.trainer
        timer = next((c for c in trainer.callbacks if isinstance(c, Timer)), None)  # type: ignore[attr-defined]
        if timer is not None and timer.time_remaining() is None:
            timer = None
        steps = trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf
        if steps == math.inf and timer is None:
            raise ValueError(
                "the learning rate needs an end to fall towards; give max_steps, max_epochs or "
                "max_time"
            )

        def fraction(step: int) -> float:
            spent = 0.0
            if timer is not None:
                elapsed = timer.time_elapsed()
                spent = min(elapsed / (elapsed + (timer.time_remaining() or 0.0)), 1)
                spent = trainer.strategy.broadcast(spent)
            warm = max((step + 1) / steps, spent) / _WARM_UP
            return min(warm, (1 + math.cos(math.pi * max(step / steps, spent))) / 2)

        return fraction

    def configure_optimizers(self) -> Any:
        layers = [layer for layer in self.net.modules() if isinstance(layer, Morphology)]
        of_probes = {id(parameter) for layer in layers for parameter in layer.parameters()}
        learnt = [parameter for parameter in self.net.parameters() if parameter.requires_grad]
        others = [parameter for parameter in learnt if id(parameter) not in of_probes]
        groups: list[dict[str, Any]] = [
            {"params": [p for p in others if p.dim() > 1], "weight_decay": self.weight_decay},
            {"params": [p for p in others if p.dim() <= 1]},
            {"params": [p for p in learnt if id(p) in of_probes], "lr": self.probe_learning_rate},
        ]
        # Lightning cannot clip the gradients of a fused optimiser in mixed precision. In float16 it
        # would put off the NaN until a spoilt net has been saved.
        fused = self.device.type == "cpu" and not self.trainer.gradient_clip_val
        fused = fused and all(parameter.dtype == torch.float32 for parameter in learnt)
        optimizer = torch.optim.AdamW(
            groups, self.learning_rate, (0.9, 0.99), weight_decay=0, fused=fused or None
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._schedule())
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["lmm_torch"] = {
            "format_version": CHECKPOINT_VERSION,
            "threshold": self.threshold,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint["lmm_torch"]["format_version"] > CHECKPOINT_VERSION:
            raise ValueError("the checkpoint was written by a newer lmm_torch; upgrade to resume")
        self.threshold = checkpoint["lmm_torch"]["threshold"]
