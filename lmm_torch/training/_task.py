"""The loss, the optimiser and the validation of a segmentation net."""

import math
import warnings
from typing import Any, Literal

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor
from torch.nn import Module
from torch.utils.data import DistributedSampler

from .._adapters.items import unpack_item
from .._adapters.nets import contract_of, logits_of, one_for_two, try_for_logits
from .._images import intensities, with_channels
from ..data.transforms import Exposure
from ..metrics import Confusion
from ..models import FoundationNet, Net
from ..nn import CLDiceLoss, MaxPlus, Morphology, ShapeLoss
from ..segmentation import Evaluation, Segmentation, Segmenter
from ._loss import EncodedBatch, Target, TargetReader, loss_of, shape_loss
from ._runs import CHECKPOINT_VERSION, check_resumable, header_of

LIGHTS = ("", "_dim")
_BINS = 10_000
_THRESHOLDS = 100
# Dim light can wipe faint objects out, and would then pull the threshold to nearly 0.
_MOST_GIVEN_UP = 0.05
# A slack lowers the threshold to no less than this much of the middle of the good ones.
_LOWEST_SHARE = 0.8


def _count(found: Segmentation, label: Tensor, counted: Tensor, classes: int) -> Tensor:
    if classes == 2:
        bins = (found.score * _BINS).long().clamp_(max=_BINS - 1) + _BINS * label
        return bins[counted].cpu().bincount(minlength=2 * _BINS).view(2, _BINS)
    evaluation = Evaluation()
    evaluation.add(found, label, counted, classes=classes)
    return evaluation.pooled.counts


def count(lit: list[Segmentation], label: Tensor, counted: Tensor, classes: int) -> Tensor:
    """In each light: for two classes, each one's histogram of scores; for more, their confusion."""
    return torch.stack([_count(found, label, counted, classes) for found in lit])


def _best_threshold(f1: Tensor, slack: float) -> int:
    """Its place in ``f1``, which has a row for each light."""
    suits_good_light = f1[0] >= f1[0].max() - _MOST_GIVEN_UP - slack
    means = f1.mean(0) * suits_good_light
    good = ((means >= means.max() - slack) & suits_good_light).nonzero()[:, 0]
    # On learnt pictures F1 is flat, and the low end of that range would let in any speck.
    middle = float(good[0] + good[-1]) / 2
    return int(good[good >= (_LOWEST_SHARE if slack else 1) * middle][0])


def _two_class_scores(counts: Tensor, threshold: float | None, slack: float) -> dict[str, float]:
    """AUC and F1 in each light, at the given threshold or one with a good mean F1."""
    above = counts.flip(2).cumsum(2).flip(2)
    confusions = torch.stack([above[..., :1] - above, above], 3).transpose(1, 2)
    f1 = Confusion.of(confusions[:, :: _BINS // _THRESHOLDS]).f1[..., 1].nan_to_num()
    best = _best_threshold(f1, slack) if threshold is None else int(threshold * _THRESHOLDS + 1e-6)
    if threshold is None and not above[0, 1, 0]:
        best = _THRESHOLDS // 2
        warnings.warn(
            "the validation labels have no foreground, so the threshold stays 0.5, and the last "
            "net is kept; validate on pictures that have some",
            stacklevel=1,
        )
    found = {"mean_f1": f1[:, best].mean().item(), "threshold": threshold or best / _THRESHOLDS}
    for n, light in enumerate(LIGHTS):
        false, true = torch.nn.functional.pad(above[n].double() / above[n, :, :1], (0, 1))
        found[f"auc{light}"] = -torch.trapezoid(true, false).item()
        found[f"f1{light}"] = f1[n, best].item()
    return found


def _scores_of(counts: Tensor, threshold: float | None, slack: float = 0.0) -> dict[str, float]:
    if counts.shape[1] == 2:
        return _two_class_scores(counts, threshold, slack)
    found = {}
    for light, confusion in zip(LIGHTS, map(Confusion.of, counts), strict=True):
        found[f"miou{light}"] = confusion.miou
        found[f"pixel_accuracy{light}"] = confusion.pixel_accuracy
    return {"mean_miou": (found["miou"] + found["miou_dim"]) / 2, **found}


_WARM_UP = 0.03
_BRANCH_WEIGHT = 0.5
_WEIGHT_POWERS = {"balanced": 0.5, "mild": 0.25}
# In theory all of the class weights' bias should go. CamVid's validation frames prefer this much.
_BIAS_REMOVED = 0.75
# It leaves a sixth of the light.
_DIM = Exposure(213.0, rounding=True)


class SegmentationTask(LightningModule):
    """Trains a net that maps ``(N, C, H, W)`` images to logits.

    The data is a ``SegmentationData``, or any loader of ``(images, labels)`` in which 255 does not
    count. Labels may also be one-hot, with the background. The net gives one logit per class, or
    just one for two classes. They may be strided and in a dict, and the net may need sizes in
    multiples of 32. The loss is cross-entropy over the pixels that count.

    Validation is in normal and in dim light. For two classes it logs AUC and F1,
    and sets ``threshold`` to the probability with the best mean F1, among those that cost at most
    0.05 of it in normal light. For more classes it logs mIoU.

    Args:
        net: the net to train.
        learning_rate: AdamW's peak rate, reached after a warm-up and lowered along a cosine.
        probe_learning_rate: the same for probes. At M=256, 0.004 is about one grey level.
        weight_decay: for convolutions only.
        area: stored with the model, whose masks are then this fraction of the field of view. It
            suits a net too small to judge a picture's contrast, and does not affect training.
        class_weights: one per class, or "balanced" for the inverse root of each one's frequency,
            or "mild" for its inverse fourth root.
        dice: the weight of a soft Dice loss beside the cross-entropy. It helps small classes.
        threshold: a fixed one for two classes, in place of the one that validation would choose.
        encoder_learning_rate: for a net's pretrained ``encoder``, if it is to differ.
        cldice: the weight of ``nn.CLDiceLoss``, which keeps thin structures connected.
        dim: the change of light for validation in dim light. By default a sixth of it is left.
        threshold_slack: of the thresholds whose F1 is within this of the best, take the lowest that
            is not a fifth below their middle. In light that it has never seen, a net is less sure,
            and finds too little.
        losses: further ones, such as ``nn.HausdorffLoss``. They get the net's probabilities and the
            pixels that count, so they need neither ``from_logits`` nor ``ignore_index``.
        loss_weights: one for each of those; by default 1.
        gives_logits: false for a net that ends in a sigmoid or a softmax, and does not say so.

    Raises:
        ValueError: if an argument is out of range, or the net's classes are not those of the
            labels.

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
        class_weights: list[float] | Literal["balanced", "mild"] | None = None,
        dice: float = 0.0,
        threshold: float | None = None,
        encoder_learning_rate: float | None = None,
        cldice: float = 0.0,
        dim: Module | None = None,
        threshold_slack: float = 0.0,
        losses: list[ShapeLoss] | None = None,
        loss_weights: list[float] | None = None,
        gives_logits: bool | None = None,
    ) -> None:
        super().__init__()
        for name, fraction in (("area", area), ("threshold", threshold)):
            if fraction is not None and not 0 < fraction < 1:
                raise ValueError(f"{name} must be null or between 0 and 1, got {fraction}")
        listed = class_weights if isinstance(class_weights, list) else [0]
        if min(dice, cldice, threshold_slack) < 0 or min(listed, default=-1) < 0:
            raise ValueError("dice, cldice, threshold_slack and class_weights must not be negative")
        losses = losses or []
        loss_weights = [1.0] * len(losses) if loss_weights is None else loss_weights
        if len(loss_weights) != len(losses) or min(loss_weights, default=0) < 0:
            raise ValueError(f"loss_weights must hold {len(losses)} numbers of at least 0")
        self._losses = list(zip(losses, loss_weights, strict=True))
        if cldice:
            self._losses.append((CLDiceLoss(), cldice))
        if gives_logits is not None:
            net.gives_logits = gives_logits  # type: ignore[assignment]
        self.net = net
        self.threshold = threshold or 0.5
        self.area = area
        self.learning_rate = learning_rate
        self.probe_learning_rate = probe_learning_rate
        self.weight_decay = weight_decay
        self.class_weights = class_weights
        self.dice = dice
        self._fixed_threshold = threshold
        self.encoder_learning_rate = encoder_learning_rate
        self.cldice = cldice
        self.threshold_slack = threshold_slack
        self._dim = _DIM if dim is None else dim
        self._read_target = TargetReader()
        self._weights: Tensor | None = None
        self._counts: Tensor | None = None
        self._labelled: int | None = None

    def forward(self, images: Tensor) -> Tensor:
        """Logits ``(N, H, W)`` for two classes, and ``(N, classes, H, W)`` for more."""
        try_for_logits(self.net, images)
        return logits_of(self.net, images).squeeze(1)

    def setup(self, stage: str) -> None:
        data: Any = getattr(self.trainer, "datamodule", None)
        self._labelled = len(data.classes) if hasattr(data, "class_fractions") else None
        if isinstance(self.class_weights, str):
            if self._labelled is None:
                raise ValueError(
                    f"{self.class_weights} class_weights need SegmentationData; list them instead"
                )
            fractions = data.class_fractions
            weights = torch.where(
                fractions > 0, fractions ** -_WEIGHT_POWERS[self.class_weights], 0
            )
            self._weights = weights / (weights * fractions).sum()
        elif self.class_weights is not None:
            self._weights = torch.tensor(self.class_weights, dtype=torch.float32)

    def on_fit_start(self) -> None:
        # A loaded net is in eval mode, and Lightning would leave it so. Frozen parts of one stay.
        if not self.net.training:
            self.net.train()
        self._weights = None if self._weights is None else self._weights.to(self.device)

    def _check_classes(self, classes: int) -> None:
        if self._labelled not in (None, classes):
            raise ValueError(
                f"the labels have {self._labelled} classes, but the net gives {classes}; "
                "build it with as many, or change --data.classes"
            )
        if self._weights is not None and len(self._weights) != classes:
            raise ValueError(f"class_weights must hold {classes} numbers, one per class")

    def _target(self, batch: Any, classes: int) -> Target:
        self._check_classes(classes)
        return self._read_target(batch, classes)

    def _logits(self, images: Tensor) -> Tensor:
        try:
            try_for_logits(self.net, images)
            return logits_of(self.net, images)
        except ValueError as error:
            if "more than 1 value per channel" not in str(error):
                raise
            raise ValueError(
                f"a batch of {tuple(images.shape)} leaves one pixel at the net's coarsest level, "
                "which a batch norm cannot train on; raise batch_size or patch_size"
            ) from error

    def _outputs(self, images: Tensor, batch: Any) -> list[Tensor]:
        """The logits, and then those of any branch that has a loss of its own."""
        if not isinstance(self.net, FoundationNet):
            return [self._logits(images)]
        features = batch.features if isinstance(batch, EncodedBatch) else None
        found = self.net.with_branches(with_channels(images, self.net.in_channels), features)
        return [one_for_two(logits.float()) for logits in found]

    def training_step(self, batch: Any, _: int) -> Tensor:
        images = unpack_item(batch).image
        images = images if images.is_floating_point() else intensities(images)
        logits, *branches = self._outputs(images, batch)
        target = self._target(batch, max(logits.shape[1], 2))
        loss = loss_of(logits, target, self._weights, self.dice)
        for branch in branches:
            loss = loss + _BRANCH_WEIGHT * loss_of(branch, target, self._weights, self.dice)
        for further, weight in self._losses:
            loss = loss + weight * shape_loss(further, logits, target)
        self.log(
            "train/loss", loss, on_step=True, on_epoch=True, prog_bar=True, batch_size=len(images)
        )
        return loss

    def _is_original(self, index: int, count: int) -> Tensor:
        """A DistributedSampler evens the processes out by repeating pictures at the end."""
        loader = self._trainer and self.trainer.val_dataloaders
        sampler = getattr(loader, "sampler", None)
        places = torch.arange(count, device=self.device)
        if not isinstance(sampler, DistributedSampler):
            return places >= 0
        places += index * (getattr(loader, "batch_size", None) or count)
        return places * sampler.num_replicas + sampler.rank < len(sampler.dataset)  # type: ignore[arg-type]

    def validation_step(self, batch: Any, index: int) -> Tensor:
        """Returns the foreground's probability, or the class numbers, as ``(N, H, W)``."""
        images = intensities(unpack_item(batch).image)
        # Each epoch sees the same noise.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(index)
            dimmed = self._dim(images.cpu()).to(images.device)
        segmenter = Segmenter(self.net, flips=False)
        # The saved net runs in float32, so that is what the threshold must suit.
        with torch.autocast(self.device.type, enabled=False):
            found = [segmenter(lit) for lit in (images, dimmed)]
        classes = segmenter.class_count or 2
        label, weight = self._target(batch, classes)
        counted = (weight > 0.5) & self._is_original(index, len(label)).view(-1, 1, 1)
        counts = count(found, label.round().long(), counted, classes)
        self._counts = counts if self._counts is None else self._counts + counts
        return found[0].score if classes == 2 else found[0].mask

    def on_validation_epoch_end(self) -> None:
        counts = self._counts
        self._counts = None
        if counts is None:
            return
        counts = self.trainer.strategy.reduce(counts.to(self.device), reduce_op="sum").cpu()
        scores = _scores_of(counts, self._fixed_threshold, self.threshold_slack)
        self.threshold = scores.get("threshold", self.threshold)
        self.log_dict({f"val/{name}": value for name, value in scores.items()}, sync_dist=True)

    def remove_class_bias(self) -> bool:
        """Shift the logits against the class weights, which make a net overstate rare classes.

        That helps after a long run and hurts after a short one, so validate the result.

        Returns:
            Whether the net changed. It does if there are weights, more than two classes, and the
            net is one of ours.
        """
        bias = self.net.output_bias() if isinstance(self.net, Net) else None
        weights = self._weights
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

    def _by_decay(self, parameters: list[Any], **rate: Any) -> list[dict[str, Any]]:
        weights = [parameter for parameter in parameters if parameter.dim() > 1]
        biases = [parameter for parameter in parameters if parameter.dim() <= 1]
        return [
            {"params": weights, "weight_decay": self.weight_decay, **rate},
            {"params": biases, **rate},
        ]

    def _parameter_groups(self, learnt: list[Any]) -> list[dict[str, Any]]:
        """Checkpoints rely on their order."""
        layers = [layer for layer in self.net.modules() if isinstance(layer, (Morphology, MaxPlus))]
        in_layers = {id(parameter) for layer in layers for parameter in layer.parameters()}
        encoder = contract_of(self.net).encoder
        in_encoder = set()
        if self.encoder_learning_rate and encoder is not None:
            in_encoder = {id(parameter) for parameter in encoder.parameters()}

        pretrained = [parameter for parameter in learnt if id(parameter) in in_encoder]
        new = [parameter for parameter in learnt if id(parameter) not in in_encoder]
        probes = [parameter for parameter in new if id(parameter) in in_layers]
        others = [parameter for parameter in new if id(parameter) not in in_layers]
        groups = self._by_decay(others)
        groups.append({"params": probes, "lr": self.probe_learning_rate})
        if in_encoder:
            groups += self._by_decay(pretrained, lr=self.encoder_learning_rate)
        return groups

    def configure_optimizers(self) -> Any:
        learnt = [parameter for parameter in self.net.parameters() if parameter.requires_grad]
        groups = self._parameter_groups(learnt)
        # Lightning cannot clip the gradients of a fused optimiser in mixed precision. In float16 it
        # would put off the NaN until a broken net has been saved.
        fused = self.device.type == "cpu" and not self.trainer.gradient_clip_val
        fused = fused and all(parameter.dtype == torch.float32 for parameter in learnt)
        optimizer = torch.optim.AdamW(
            groups, self.learning_rate, (0.9, 0.99), weight_decay=0, fused=fused or None
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._schedule())
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _fingerprint(self, data: Any = None) -> dict[str, str] | None:
        data = data or getattr(self._trainer, "datamodule", None)
        return data.fingerprint() if hasattr(data, "fingerprint") else None

    def check_resumable(self, checkpoint: dict[str, Any], data: Any = None) -> None:
        """Raise ValueError if a checkpoint is of a run with other rates, data or classes."""
        check_resumable(checkpoint, self, self._fingerprint(data))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = {"format_version": CHECKPOINT_VERSION, "threshold": self.threshold}
        checkpoint["lmm_torch"] = header | {"data": self._fingerprint()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.threshold = header_of(checkpoint)["threshold"]
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self.check_resumable(checkpoint)
