"""TensorBoard's log, written so that a full disk does not end a run."""

import socket
import time
import uuid
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter

from .._io.files import cause_of


class _EventFile(FileWriter):
    """Appends each event at once. TensorBoard's own thread would die with a traceback."""

    def __init__(self, folder: Path) -> None:
        suffix = f"{int(time.time())}.{socket.gethostname()}.{uuid.uuid4().hex[:8]}"
        self.path = folder / f"events.out.tfevents.{suffix}"
        self.has_failed = False
        self.add_event(Event(file_version="brain.Event:2"))

    def add_event(self, event: Any, step: Any = None, walltime: Any = None) -> None:
        if self.has_failed:
            return
        event.wall_time = walltime or time.time()
        if step is not None:
            event.step = int(step)
        try:
            with self.path.open("ab") as file:
                RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            self.has_failed = True
            warnings.warn(
                f"{self.path}: cannot be written ({cause_of(error)}); the run goes on without it",
                stacklevel=1,
            )


class _Writer(SummaryWriter):
    """It has nothing to flush or to close, since no file stays open."""

    def _get_file_writer(self) -> Any:
        if self.file_writer is None:
            self.file_writer = _EventFile(Path(self.log_dir))  # type: ignore[assignment]
        return self.file_writer


class EventLog(TensorBoardLogger):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)
        self._writer: _Writer | None = None

    @property
    @rank_zero_experiment
    def experiment(self) -> SummaryWriter:
        if self._writer is None:
            self._writer = _Writer(self.log_dir)
        return self._writer

    def save(self) -> None:
        """Lightning would write an empty list of hyperparameters. ``config.yaml`` has them."""
