"""Let Ctrl-C and SIGTERM wait for the end of a training step, so that whole weights are saved."""

import signal
import threading
from typing import Any

import torch
from lightning import Callback, Trainer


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
