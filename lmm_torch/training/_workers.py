"""DataLoader workers: how many, how they start, and how pictures travel to them."""

import io
import math
import os
import signal
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.seed import pl_worker_init_function
from lightning.pytorch.utilities import suggested_max_num_workers
from torch import Tensor

_MOST_WORKERS = 8
_ALIGNMENT = 16


def workers_for(trainer: Trainer) -> int:
    """None beside a CPU, whose cores the net needs. Enough to keep any other device busy."""
    if trainer.strategy.root_device.type == "cpu":
        return 0
    return min(suggested_max_num_workers(trainer.num_devices), _MOST_WORKERS)


def start_worker(number: int) -> None:
    # A terminal sends Ctrl-C to the workers too, and the step that it waits for needs them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.environ.get("PL_SEED_WORKERS") == "1":
        pl_worker_init_function(number)


class Packed:
    """Tensors in one block. A worker that is not forked needs a file descriptor for each block."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.places = []
        end = 0
        for tensor in tensors:
            self.places.append((end, tensor.nbytes, tensor.dtype, tensor.shape))
            end += math.ceil(tensor.nbytes / _ALIGNMENT) * _ALIGNMENT
        self.block = torch.empty(end, dtype=torch.uint8)
        for view, tensor in zip(self.views(), tensors, strict=True):
            view.copy_(tensor)

    def views(self) -> list[Tensor]:
        return [
            self.block[start : start + size].view(dtype).view(shape)
            for start, size, dtype, shape in self.places
        ]


class ByValue:
    """Unpickles as a copy of what it was given, which needs no descriptor for its tensors."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __reduce__(self) -> Any:
        buffer = io.BytesIO()
        torch.save(self.thing, buffer)
        return _load, (buffer.getvalue(),)


def _load(saved: bytes) -> Any:
    return torch.load(io.BytesIO(saved), weights_only=False)  # Our own process wrote it.
