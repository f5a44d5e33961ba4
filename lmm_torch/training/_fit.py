"""Fit a net to its data and train it, from nothing or from a stored model."""

import contextlib
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.nn import Module

from .. import models
from .._io.figures import encode_figure
from .._io.files import FileError, NeedsItsNet, PathLike
from .._io.terminal import say
from ..models import Framing
from ..models._weights import SHIPPED
from ._callbacks import LogPictures, SaveBestModel, StopAfterTheStep, StopOnNaN, Stopped
from ._data import SegmentationData
from ._runs import RunFolder, read_checkpoint
from ._task import SegmentationTask
from ._trainer import make_trainer


def _rebuilt(net: Any, classes: int, in_channels: int | None = None) -> Module:
    """A net of the same architecture for other data, with new weights."""
    arguments = dict(net.config)
    for name, part in net.config.items():
        if isinstance(part, Module):
            arguments[name] = _rebuilt(part, classes)
    if "classes" in arguments:
        arguments["classes"] = classes
    # Grey and colour pictures are turned into each other as a net needs them.
    may_change = in_channels is not None and "in_channels" in arguments
    if may_change and not {in_channels, net.in_channels} <= {1, 3}:
        arguments["in_channels"] = in_channels
    return type(net)(**arguments)


class StartingPoint:
    """A shipped net by its name, or a model file."""

    def __init__(self, name: PathLike) -> None:
        self.name = os.fspath(name)
        self.net: Module | None = None
        try:
            load = models.shipped if self.name in SHIPPED else models.load
            trained = load(self.name)
            self.net = trained.net
            self.settings = trained.settings
        except NeedsItsNet:
            self.settings = models.load_settings(self.name)

    @property
    def framing(self) -> Framing:
        """How it made its masks is not inherited."""
        own = self.settings.framing
        if own == Framing():
            return own
        return Framing.named(
            own.name, **{**vars(own), "quick": False, "area": None, "dark_vessels": False}
        )

    def warn_if_framed_otherwise(self, asked: Framing | str) -> None:
        if isinstance(asked, str):
            return
        own = self.framing
        if getattr(asked, "diameter", None) != getattr(own, "diameter", None):
            warnings.warn(
                f"{self.name} was trained with other sizes ({own}) than this run's ({asked}); to "
                "keep its own, give --data.framing inherit",
                stacklevel=1,
            )

    def net_for(self, build: Callable[[], Module], classes: int, in_channels: int) -> Module:
        """With its weights. ``build`` is used only if the file cannot name its architecture."""
        if self.net is None:
            return models.load(self.name, build()).net
        net = _rebuilt(self.net, classes, in_channels)
        state = net.state_dict()
        stored = self.net.state_dict()
        shared = stored.keys() & state.keys()
        fitting = {name: stored[name] for name in shared if stored[name].shape == state[name].shape}
        net.load_state_dict(state | fitting)
        if len(fitting) < len(state):
            print(
                "The number of classes or bands differs, so the layers that depend on it start "
                "anew.",
                file=sys.stderr,
            )
        return net


_NEEDLESS_ADVICE = (
    # Loading on the main process is a choice on few cores.
    "many workers",
    # Our sampler does resume within an epoch, and validation counts each picture once.
    "ended before the epoch ended",
    "ended mid-epoch",
    "Using `DistributedSampler`",
    "exists and is not empty",
    "in eval mode at the start of training",
    "not supported by the model summary",
    "LeafSpec",
)


@contextlib.contextmanager
def _without_needless_advice() -> Iterator[None]:
    with warnings.catch_warnings():
        for advice in _NEEDLESS_ADVICE:
            warnings.filterwarnings("ignore", f".*{advice}")
        yield


def _set_up(data: SegmentationData, resumed: Path | None) -> None:
    """A checkpoint of format 1 goes on with its model's classes, which were found otherwise."""
    advice = ""
    if resumed is not None and read_checkpoint(resumed)["lmm_torch"]["format_version"] == 1:
        model = RunFolder(resumed.parent).model
        with contextlib.suppress(FileError):
            classes = models.load_settings(model).classes
            if classes:
                data.classes = classes
                advice = f"; to add a class, replace --ckpt_path by --finetune {model}"
    try:
        data.setup("fit")
    except FileError as error:
        raise FileError(error.path, error.cause + advice) from error


def _net_for(
    data: SegmentationData, net: Module | Callable[..., Module], start: StartingPoint | None
) -> Module:
    logits = len(data.classes) if len(data.classes) > 2 else 1

    def build() -> Module:
        return net if isinstance(net, Module) else net(classes=logits, in_channels=data.bands)

    return build() if start is None else start.net_for(build, logits, data.bands)


def _task_for(data: SegmentationData, task: dict[str, Any]) -> dict[str, Any]:
    if data.validates_on_scribbles and task.get("threshold") is None:
        return {**task, "threshold": 0.5}
    return task


def _adapt(net: Module, data: SegmentationData) -> list[str]:
    """Returns lines for the summary."""
    if not isinstance(net, models.Net):
        return []
    net.adapt_to_pictures(data.picture_side)
    if type(net).adapt_to is models.Net.adapt_to:
        return []
    objects = data.measure_objects()
    if objects is None:
        return []
    net.adapt_to(objects.width)
    return [f"Objects:    {objects}"]


def _check_resumable(
    task: SegmentationTask, data: SegmentationData, resumed: Path, folder: RunFolder
) -> None:
    """The run that the folder holds, if any, must be this one too."""
    checkpoints = [resumed]
    if folder.holds_a_run and resumed.resolve().parent != folder.path.resolve():
        folder.check_start("last")
        checkpoints.append(folder.checkpoint)
    for path in checkpoints:
        checkpoint = read_checkpoint(path)
        try:
            task.check_resumable(checkpoint, data)
        except ValueError as error:
            raise FileError(path, str(error).replace("RUN/", f"{path.parent}/")) from error


def _train(
    trainer: Trainer, task: SegmentationTask, data: SegmentationData, resumed: Path | None
) -> None:
    try:
        trainer.fit(task, datamodule=data, ckpt_path=resumed, weights_only=True)
    except ValueError:
        print()  # Ends the line of the progress bar.
        raise
    except SystemExit as error:
        # Lightning turns a KeyboardInterrupt into status 1.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def _print_scores(scores: dict[str, float], folder: RunFolder, holds_out: bool) -> None:
    if not folder.model.exists():
        raise FileError(folder.path, "no model was saved, since validation gave no score")
    if holds_out:
        print("Validation scores of the saved model, in normal and in dim light:")
    else:
        print("Scores on the training pictures, in normal and in dim light. New ones score less:")
    for name, value in scores.items():
        print(f"  {name:<20}{value:.4f}")
    say(folder.model, out=True)


@_without_needless_advice()
def fit(
    net: Module | Callable[..., Module],
    data: SegmentationData,
    folder: PathLike,
    *,
    task: dict[str, Any] | None = None,
    trainer: dict[str, Any] | None = None,
    finetune: PathLike | None = None,
    resume: PathLike | None = None,
    config: Callable[[Module], str] | None = None,
) -> models.Trained:
    """Fit a net to its data and train it, as ``lmm-torch fit`` does.

    Args:
        net: a net; or what builds one from ``classes`` and ``in_channels``, such as its class.
            For two classes, ``classes`` is 1.
        data: the pictures.
        folder: where the model file, the checkpoint and the log go. One that holds a run is
            refused, unless that run is resumed.
        task: the other arguments of ``SegmentationTask``.
        trainer: those of Lightning's ``Trainer``. ``precision`` may also be ``"auto"``, and
            ``max_time`` seconds or ``"HH:MM:SS"``.
        finetune: a shipped net's name or a model file to start from. Its architecture replaces
            ``net``, unless it is a user's own.
        resume: a checkpoint, or ``"last"`` for the folder's.
        config: gives the text of the run's ``config.yaml``, from the net that was built.

    Returns:
        A ``models.Trained`` of the best epoch.

    Raises:
        ValueError: if an argument is invalid, or the loss becomes NaN.
        FileError: if the folder holds another run, or the checkpoint does not fit the data.
        Stopped: if Ctrl-C or SIGTERM ends the run, once the step is finished and a checkpoint is
            saved.

    Examples:
        >>> patches = training.SegmentationData("my_data", patch_size=32)
        >>> trained = training.fit(models.UNet, patches, "runs/unet", trainer={"max_steps": 1})
        Layout: ...
        >>> len(trained.settings.classes)
        3
    """
    run = RunFolder(folder)
    best = SaveBestModel()
    stopper = StopAfterTheStep()
    engine = make_trainer(trainer or {}, run, [StopOnNaN(), best, LogPictures(), stopper])
    # In a distributed run every process comes here, and the first one keeps the folder.
    is_first = engine.is_global_zero
    with run.naming_a_full_disk(), run.claimed() if is_first else contextlib.nullcontext():
        if is_first:
            run.check_start(resume)
        resumed = run.resume_point(resume)
        start = None if finetune is None else StartingPoint(finetune)
        if start is not None:
            start.warn_if_framed_otherwise(data.framing)
            data.inherited_framing = start.framing
            data.zoom = data.zoom or start.settings.zoom
        _set_up(data, resumed)
        module = SegmentationTask(_net_for(data, net, start), **_task_for(data, task or {}))
        adaptation = _adapt(module.net, data)
        if resumed is not None:
            _check_resumable(module, data, resumed, run)

        if is_first:
            if config is not None:
                run.write("config.yaml", config(module.net).encode())
            sheet = run.write("samples.png", encode_figure(data.sample_sheet()))
            say(*data.summary().split("\n"), *adaptation, f"Samples:    {sheet}", out=True)
        try:
            _train(engine, module, data, resumed)
        except SIGTERMException:
            engine.save_checkpoint(run.checkpoint, weights_only=False)
            raise Stopped(stopper.number or signal.SIGTERM, engine.global_step, is_first) from None

        if best.step != engine.global_step:
            engine.validate(module, datamodule=data, verbose=False)
        if module.remove_class_bias():
            # As after an epoch, the net is saved only if it scores best.
            engine.validate(module, datamodule=data, verbose=False)
        if not is_first:
            return models.Trained(module.net)
        _print_scores(best.scores, run, data.holds_out)
        return models.load(run.model, module.net)
