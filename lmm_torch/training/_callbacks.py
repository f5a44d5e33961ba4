"""What a run does between its steps: save, log, and stop safely."""

import math
import signal
import threading
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from .. import models, plot
from .._images import as_rgb
from ..data import Classes
from ..nn import Morphology
from ._data import SegmentationData

# Looking at a loss makes a GPU wait.
_STEPS_PER_LOOK = 10


class SaveBestModel(Callback):
    """Keeps the net with the best validation F1 or mIoU as the run's ``model.safetensors``.

    Attributes:
        scores: the validation scores of that net.
        step: the step at which the net was last validated.
    """

    FILE = "model.safetensors"

    def __init__(self) -> None:
        self.best = -math.inf
        self.step = -1
        self.scores: dict[str, float] = {}

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.sanity_checking:
            return
        scores = {
            name.removeprefix("val/"): value.item()
            for name, value in trainer.callback_metrics.items()
            if name.startswith("val/")
        }
        score = scores.get("mean_miou", scores.get("mean_f1"))
        self.step = trainer.global_step
        if score is None or not score >= self.best:
            return
        self.best = score
        self.scores = scores
        if trainer.is_global_zero:
            data = trainer.datamodule  # type: ignore[attr-defined]
            settings = data.settings if isinstance(data, SegmentationData) else models.Settings()
            framing = settings.framing.with_area(task.area)
            trained = models.Trained(task.net, task.threshold, settings=settings, framing=framing)
            models.save(trained, Path(trainer.default_root_dir) / self.FILE)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "scores": self.scores}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]
        self.scores = state_dict.get("scores", {})


class StopOnNaN(Callback):
    """Ends a run whose loss is no longer a number, with the likely cause."""

    def __init__(self) -> None:
        self._total: Any = 0.0

    def on_train_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        self._total = self._total + outputs["loss"].detach()
        if index % _STEPS_PER_LOOK == 0:
            self._check(trainer, bool(self._total.isfinite()))

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        self._check(trainer, all(bool(p.isfinite().all()) for p in task.parameters()))

    def _check(self, trainer: Trainer, is_sound: bool) -> None:
        self._total = 0.0
        if not trainer.strategy.reduce_boolean_decision(is_sound):
            advice = "lower --model.learning_rate"
            if str(trainer.precision).startswith("16"):
                advice = f"precision {trainer.precision} overflows; use bf16-mixed or 32-true"
            raise ValueError(f"the loss became NaN by step {trainer.global_step}: {advice}")


class LogPictures(Callback):
    """Shows in TensorBoard a validation image, its label, its prediction, and all probes."""

    def on_validation_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Any, index: int, loader: int = 0
    ) -> None:
        logger = trainer.logger
        if index or not trainer.is_global_zero or not isinstance(logger, TensorBoardLogger):
            return
        image = as_rgb(batch[0][0].float().cpu())
        maps = [batch[1][0, 0].cpu(), outputs[0].cpu()]
        if outputs.is_floating_point():
            maps = [each.float().expand_as(image) for each in maps]
        else:
            count = max(int(each.max()) for each in maps) + 2
            colours = torch.tensor(Classes(tuple(range(count))).palette) / 255
            maps = [colours[each.long()].movedim(2, 0) for each in maps]
        step = math.ceil(max(image.shape) / 1024)
        panels = torch.cat([each[:, ::step, ::step] for each in (image, *maps)], 2)
        logger.experiment.add_image("image, label, prediction", panels, trainer.global_step)
        for name, layer in task.net.named_modules():
            if isinstance(layer, Morphology):
                logger.experiment.add_figure(
                    f"probes/{name}", plot.layer(layer), trainer.global_step
                )


class Stopped(KeyboardInterrupt):
    """``fit`` got Ctrl-C or SIGTERM, finished its step and saved a checkpoint.

    Attributes:
        signal: the signal's number.
        step: how many steps are done.
        is_first_process: false in the further processes of a distributed run.
    """

    def __init__(self, signal: int, step: int, is_first_process: bool) -> None:
        super().__init__(f"stopped at step {step}")
        self.signal = signal
        self.step = step
        self.is_first_process = is_first_process


class StopAfterTheStep(Callback):
    """Makes Lightning raise its ``SIGTERMException`` in every process at the same step.

    Its own handler would not do: Windows has none, and under DDP it talks to the other processes
    from wherever the signal found it, which deadlocks. A second Ctrl-C does not wait.

    Attributes:
        number: the signal that some process received, or 0.
    """

    def __init__(self) -> None:
        self.number = self._own = 0

    def _note(self, number: int, _: object) -> None:
        if self._own and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._own = number

    def on_train_start(self, *_: Any) -> None:
        # Lightning puts back the handlers that it found when the run ends.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.number = self._own
        if trainer.world_size > 1:
            own = torch.tensor(self._own, device=trainer.strategy.root_device)
            self.number = int(trainer.strategy.reduce(own, reduce_op="max"))
        if self.number:
            trainer._signal_connector.received_sigterm = True
