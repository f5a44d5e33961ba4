"""The one way to state a condition, whatever the device and the compiler."""

import collections
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._kernels.dispatch import modes

is_strict: ContextVar[bool] = ContextVar("lmm_torch_strict", default=False)


@contextmanager
def strict_checks() -> Iterator[None]:
    """Inside this ``with`` block, values on a GPU are checked as those on the CPU always are.

    Each check then waits for the device, and raises ``ValueError``. Otherwise nothing waits, and a
    value out of range gives NaN in the outputs that it reaches. Compiled code is not affected.

    Examples:
        >>> with lmm_torch.strict_checks():
        ...     lip.add(torch.tensor(300.0), 1)
        Traceback (most recent call last):
        ValueError: f holds 300, which is above M=256...
    """
    token = is_strict.set(True)
    try:
        yield
    finally:
        is_strict.reset(token)


def may_read(tensor: Tensor) -> bool:
    """Whether a check may look at the values."""
    if modes.is_readable(tensor):
        return True
    return modes.is_eager(tensor) and is_strict.get() and not tensor.is_meta


def known_range(values: Tensor) -> tuple[Any, Any] | None:
    """The least and the greatest value, if a check may look at them."""
    if not (values.numel() and may_read(values)):
        return None
    low, high = values.detach().aminmax()
    return low.item(), high.item()


class Answer:
    """A small tensor on its way from a device to the host."""

    def __init__(self, tensor: Tensor) -> None:
        kind = tensor.device.type
        self.value = tensor.to("cpu", non_blocking=kind in ("cuda", "mps"))
        self.event: Any = None
        if kind == "cuda":
            self.event = torch.cuda.current_stream(tensor.device).record_event()
        elif kind == "mps":
            self.event = torch.mps.Event()
            self.event.record()

    @staticmethod
    def can_come_from(tensor: Tensor) -> bool:
        return not (tensor.is_meta or modes.is_capturing(tensor.device))

    def has_arrived(self, wait: bool = False) -> bool:
        if self.event is not None and wait:
            self.event.synchronize()
        return self.event is None or self.event.query()


_unanswered: collections.deque[tuple[Answer, str]] = collections.deque()


def raise_late_errors(wait: bool = False) -> None:
    """Raise for the first condition that a device has meanwhile found broken."""
    while True:
        try:
            answer, message = _unanswered.popleft()
        except IndexError:  # Another thread may have taken the last one.
            return
        if not answer.has_arrived(wait):
            _unanswered.appendleft((answer, message))
            return
        if answer.value:
            _unanswered.clear()
            raise ValueError(f"{message} (in an earlier call, which did not wait for the device)")


def _raise_later(is_broken: Tensor, message: str) -> Tensor:
    if Answer.can_come_from(is_broken):
        raise_late_errors()
        _unanswered.append((Answer(is_broken), message))
    return is_broken.clone()


# As an operator, so that a compiled graph calls it. Its result is used, or the call would be cut.
_library = torch.library.Library("lmm_torch", "FRAGMENT")
_library.define("raise_later(Tensor is_broken, str message) -> Tensor")
_library.impl("raise_later", _raise_later, "CompositeExplicitAutograd")
torch.library.register_fake("lmm_torch::raise_later", lambda x, _: x.clone(), lib=_library)


def required(
    values: Tensor,
    bad: Tensor,
    message: str,
    late: bool = False,
    error: type[Exception] = ValueError,
) -> Tensor:
    """``values``, on the condition that nothing is ``bad``, which broadcasts to them.

    With ``late``, the error follows on a device even where NaN has marked the result.
    """
    if modes.is_exporting_onnx():
        return values
    if not modes.is_traced() and (bad.is_cpu or may_read(bad)):
        if torch.func.debug_unwrap(bad).any():
            raise error(message)
        return values
    # An assertion that fails on a GPU would destroy its context.
    if bad.is_cpu and not modes.is_transformed():
        torch._assert_async(~bad.any(), message)
        return values
    holds_nan = values.is_floating_point()
    if late or not holds_nan:
        if modes.is_eager(bad):
            _raise_later(bad.any(), message)
        elif not (torch.compiler.is_exporting() or modes.is_transformed()):
            bad = torch.ops.lmm_torch.raise_later(bad.any(), message)
            return torch.where(bad, values.new_full((), math.nan if holds_nan else 0), values)
    return values.masked_fill(bad, math.nan) if holds_nan else values


def refuse(bad: Callable[[], Tensor], like: Tensor, message: str) -> None:
    """For a fault that leaves NaN in the result by itself, so a device need not look for it."""
    if like.is_cpu or may_read(like):
        required(like, bad(), message)


def require_now(holds: Tensor, message: str) -> None:
    """For a caller that may wait, such as a constructor."""
    with strict_checks():
        required(holds, ~holds, message)
