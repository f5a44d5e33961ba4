"""A run's progress on stderr."""

import contextlib
import math
import sys
import time
from typing import Any

from lightning.pytorch.callbacks import Callback, TQDMProgressBar

from .._io.progress import SECONDS_PER_LINE


class ProgressBar(TQDMProgressBar):
    def init_train_tqdm(self) -> Any:
        return self._on_stderr(super().init_train_tqdm)

    def init_validation_tqdm(self) -> Any:
        return self._on_stderr(super().init_validation_tqdm)

    @staticmethod
    def _on_stderr(make: Any) -> Any:
        with contextlib.redirect_stdout(sys.stderr):
            return make()


class ProgressLines(Callback):
    """In place of a bar, for a log."""

    last = -math.inf

    def on_train_batch_end(self, trainer: Any, task: Any, outputs: Any, *_: Any) -> None:
        if trainer.is_global_zero and time.monotonic() - self.last >= SECONDS_PER_LINE:
            self.last = time.monotonic()
            print(f"step {trainer.global_step}: loss {outputs['loss']:.4f}", file=sys.stderr)
