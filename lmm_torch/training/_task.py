"""The loss, the optimiser and the validation of a one-class segmentation net."""

import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import binary_cross_entropy_with_logits
from torchmetrics.classification import BinaryAUROC, BinaryPrecisionRecallCurve

from .._images import with_channels
from ..data.transforms import Exposure
from ..nn import Morphology

CHECKPOINT_VERSION = 1
_WARM_UP = 0.03
_THRESHOLDS = 101
# Each validation image is also scored with a sixth of its light.
_DIM = Exposure(213.0, rounding=True)
_LIGHTS = ("", "_dim")


class SegmentationTask(LightningModule):
    """Trains a net that maps ``(N, C, H, W)`` images to ``(N, 1, H, W)`` logits, on ``VesselData``.

    The loss is cross-entropy inside the field of view. Validation logs AUC and F1 there, in normal
    and in dim light, and sets ``threshold`` to the probability with the best mean F1.

    Args:
        net: the net to train.
        learning_rate: AdamW's peak rate, reached after a warm-up and lowered along a cosine.
        probe_learning_rate: the same for probes. At M=256, 0.004 is about one grey level.
        weight_decay: for convolutions only.
        area: stored with the model, whose masks are then this share of the field of view. It suits
            a net too small to judge a picture's contrast, and does not affect training.
    """

    def __init__(
        self,
        net: Module,
        learning_rate: float = 4e-3,
        probe_learning_rate: float = 2e-4,
        weight_decay: float = 0.05,
        area: float | None = None,
    ) -> None:
        super().__init__()
        if area is not None and not 0 < area < 1:
            raise ValueError(f"area must be null or between 0 and 1, got {area}")
        self.net, self.threshold, self.area = net, 0.5, area
        self.learning_rate, self.probe_learning_rate = learning_rate, probe_learning_rate
        self.weight_decay = weight_decay
        self.aurocs: Any = torch.nn.ModuleList(BinaryAUROC() for _ in _LIGHTS)
        self.curves: Any = torch.nn.ModuleList(
            BinaryPrecisionRecallCurve(_THRESHOLDS) for _ in _LIGHTS
        )

    def forward(self, images: Tensor) -> Tensor:
        logits = self.net(with_channels(images, getattr(self.net, "in_channels", 3)))
        if logits.shape[1] != 1:
            raise ValueError(f"labels have one class, but the net has classes={logits.shape[1]}")
        return logits[:, 0].float()

    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> Tensor:
        images, (label, fov) = batch[0], batch[1].unbind(1)
        losses = binary_cross_entropy_with_logits(self(images), label, fov, reduction="sum")
        loss = losses / fov.sum().clamp(min=1)
        self.log(
            "train/loss", loss, on_step=True, on_epoch=True, prog_bar=True, batch_size=len(fov)
        )
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], _: int) -> Tensor:
        images, (label, fov) = batch[0], (batch[1] > 0.5).unbind(1)
        # The saved net runs in float32, so that is what the threshold must suit.
        with torch.autocast(self.device.type, enabled=False):
            scores = [self(lit).sigmoid() for lit in (images, _DIM(images))]
        for score, auroc, curve in zip(scores, self.aurocs, self.curves, strict=True):
            auroc.update(score[fov], label[fov].long())
            curve.update(score[fov], label[fov].long())
        return scores[0]

    def on_validation_epoch_end(self) -> None:
        f1 = []
        for curve in self.curves:
            precision, recall, thresholds = curve.compute()
            f1.append((2 * precision * recall / (precision + recall))[:-1].nan_to_num())
            curve.reset()
        mean_f1, best = torch.stack(f1).mean(0).max(0)
        self.threshold = round(thresholds[best].item(), 4)
        results = {"val/mean_f1": mean_f1, "val/threshold": thresholds[best]}
        for light, auroc, scores in zip(_LIGHTS, self.aurocs, f1, strict=True):
            results |= {f"val/auc{light}": auroc.compute(), f"val/f1{light}": scores[best]}
            auroc.reset()
        self.log_dict(results, sync_dist=True)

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
        optimizer = torch.optim.AdamW(groups, self.learning_rate, (0.9, 0.99), weight_decay=0)
        steps = self.trainer.estimated_stepping_batches

        def share(step: int) -> float:
            return min((step + 1) / (_WARM_UP * steps), (1 + math.cos(math.pi * step / steps)) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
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
