"""LightningCLI, with a net that suits the data and one folder per run."""

import contextlib
import math
import sys
import time
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch.callbacks import Callback, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from torch.nn import Module

from .. import models
from .._io.files import FileError, cause_of
from .._io.progress import SECONDS_PER_LINE, is_watched
from ..training import LogPictures, SaveBestModel, SegmentationData, StopOnNaN
from ._interrupts import StopAfterTheStep
from ._models import trained_for

CHECKPOINT = "last.ckpt"
_WHOLE_NETS = (".SegmentationNet", ".MorphologicalNet", ".PretrainedNet")
_CLASS_COUNTS = ("classes", "num_classes")


class _Bar(TQDMProgressBar):
    def init_train_tqdm(self) -> Any:
        return self._on_stderr(super().init_train_tqdm)

    def init_validation_tqdm(self) -> Any:
        return self._on_stderr(super().init_validation_tqdm)

    @staticmethod
    def _on_stderr(make: Any) -> Any:
        with contextlib.redirect_stdout(sys.stderr):
            return make()


class _Lines(Callback):
    """In place of a bar, for a log."""

    last = -math.inf

    def on_train_batch_end(self, trainer: Any, task: Any, outputs: Any, *_: Any) -> None:
        if trainer.is_global_zero and time.monotonic() - self.last >= SECONDS_PER_LINE:
            self.last = time.monotonic()
            print(f"step {trainer.global_step}: loss {outputs['loss']:.4f}", file=sys.stderr)


def _set_class_count(described: Any, classes: int) -> None:
    """Fill in the count wherever a net or its backbone leaves it open."""
    arguments = described.get("init_args") or Namespace()
    for name, value in vars(arguments).items():
        if name in _CLASS_COUNTS and value in (None, 1):
            arguments[name] = classes if classes > 2 or value is None else 1
        elif isinstance(value, Namespace):
            _set_class_count(value, classes)


def _described(net: Any) -> Namespace:
    """One of our nets as a config would name it, with its number of classes left open."""
    arguments = Namespace()
    for name, value in net.config.items():
        value = _described(value) if isinstance(value, Module) else value
        arguments[name] = (
            1 if name == "classes" else tuple(value) if isinstance(value, list) else value
        )
    return Namespace(class_path=f"lmm_torch.models.{type(net).__name__}", init_args=arguments)


def _take_weights(net: Module, source: Module) -> None:
    """All but the last layer's, if the classes are not as many."""
    ours, theirs = net.state_dict(), source.state_dict()
    fitting = {name: value for name, value in theirs.items() if value.shape == ours[name].shape}
    net.load_state_dict(ours | fitting)
    if len(fitting) < len(ours):
        print(
            "The number of classes or bands differs, so the layers that depend on it start anew.",
            file=sys.stderr,
        )


def _read(checkpoint: Path) -> dict[str, Any]:
    return torch.load(checkpoint, "cpu", weights_only=True)


def _resume_point(folder: Path, asked: str | None) -> Path | None:
    if asked is None:
        for name in (CHECKPOINT, SaveBestModel.FILE):
            if (folder / name).exists():
                raise FileError(
                    folder,
                    "it already holds a run; add --ckpt_path last to resume it, or give another "
                    "--trainer.default_root_dir",
                )
        return None
    path = folder / CHECKPOINT if asked == "last" else Path(asked)
    if asked == "last" and not path.exists():
        print(f"{path} does not exist yet; starting from the beginning", file=sys.stderr)
        return None
    try:
        _read(path)["lmm_torch"]
    except Exception as error:  # Unpickling raises all kinds of errors.
        cause = cause_of(error) if isinstance(error, OSError) else "damaged, or not written by fit"
        raise FileError(path, f"cannot resume from it: {cause}") from error
    return path


class Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({"model.net": {"class_path": "lmm_torch.models.SegmentationNet"}})
        for flag, meaning in (
            ("--ckpt_path", f'Resume from this checkpoint; "last" is the run\'s {CHECKPOINT}.'),
            ("--finetune", "Start from a shipped net (fundus, drive) or a model.safetensors."),
        ):
            parser.add_argument(flag, type=str | None, default=None, help=meaning)

    def _adopt(self, name: str) -> models.Trained | None:
        """Take over a stored net's architecture and scale. A user's own class is built as given."""
        try:
            start = trained_for(name)
        except FileError:
            if self.config.model.net.class_path.endswith(_WHOLE_NETS):
                raise
            return None
        self.config.model.net = _described(start.net)
        return start

    def _set_up(self, data: SegmentationData) -> None:
        """A checkpoint of format 1 goes on with its model's classes, which were found otherwise."""
        model = self.resume and self.resume.with_name(SaveBestModel.FILE)
        if self.resume and model and _read(self.resume)["lmm_torch"]["format_version"] == 1:
            with contextlib.suppress(FileError):
                data.classes = models.load(model).classes  # type: ignore[assignment]
        is_kept = bool(vars(data).get("classes"))
        try:
            data.setup("fit")
        except FileError as error:
            advice = f"; to add a class, replace --ckpt_path by --finetune {model}" * is_kept
            raise FileError(error.path, error.cause + advice) from error

    def instantiate_classes(self) -> None:
        name = self.config["finetune"]
        start = self._adopt(name) if name else None
        # The net's shape depends on the data, so that is built first.
        parser = ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(SegmentationData, "data")
        data = parser.instantiate(Namespace(data=self.config.data.clone())).data
        if start and data.framing == "auto" and start.diameter:
            data.framing = start._replace(area=None).framing
        self._set_up(data)
        _set_class_count(self.config.model.net, len(data.classes))
        arguments = self.config.model.net.get("init_args") or Namespace()
        if data.bands != 3 and arguments.get("in_channels") == 3:
            arguments["in_channels"] = data.bands
        super().instantiate_classes()
        self.datamodule = data
        if start:
            _take_weights(self.model.net, start.net)
        elif name:
            trained_for(name, self.model.net)
        if self.resume:
            # Before anything in the run's folder is written again.
            try:
                self.model.check_resumable(_read(self.resume), data)
            except ValueError as error:
                advice = str(error).replace("RUN/", f"{self.resume.parent}/")
                raise FileError(self.resume, advice) from error

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        settings = self.config_init["trainer"]
        folder = settings["default_root_dir"]
        given = settings["callbacks"] or []
        callbacks = given if isinstance(given, list) else [given]
        self.best, self.stopper = SaveBestModel(), StopAfterTheStep()
        callbacks += [StopOnNaN(), self.best, LogPictures(), self.stopper]
        if settings["enable_checkpointing"] is not False:
            stem = Path(CHECKPOINT).stem
            callbacks.append(
                ModelCheckpoint(
                    folder, stem, enable_version_counter=False, save_on_train_epoch_end=True
                )
            )
        if settings["enable_progress_bar"] is not False:
            callbacks.append(_Bar(refresh_rate=10) if is_watched() else _Lines())
            settings["enable_progress_bar"] = is_watched()
        settings["callbacks"] = callbacks
        if settings["logger"] in (None, True):
            settings["logger"] = TensorBoardLogger(folder, "", "", default_hp_metric=False)
        return super().instantiate_trainer(**kwargs)

    def before_instantiate_classes(self) -> None:
        folder = Path(self.config.trainer.default_root_dir)
        self.resume = _resume_point(folder, self.config["ckpt_path"])
