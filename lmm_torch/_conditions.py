"""Conditions on the values of tensors, which never make the host wait for a device.

| where | what a value that breaks a condition gives |
|---|---|
| on the CPU, or under ``strict_checks`` | ValueError |
| in a compiled or exported graph on the CPU | RuntimeError, with the same message |
| on a device | NaN; or, if the result cannot hold NaN, the error at a later call |
"""

import collections
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._kernels.dispatch import modes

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


def required(values: Tensor, bad: Tensor, message: str, late: bool = False) -> Tensor:
    """``values``, on the condition that nothing is ``bad``, which broadcasts to them.

    With ``late``, the error follows on a device even where NaN has marked the result.
    """
    if modes.is_exporting_onnx():
        return values
    if not modes.is_traced() and (bad.is_cpu or may_read(bad)):
        if torch.func.debug_unwrap(bad).any():
            raise ValueError(message)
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


def require_now(holds: Tensor, message: str) -> None:
    """For a caller that may wait, such as a constructor."""
    with strict_checks():
        required(holds, ~holds, message)


def check_grey_levels(values: Tensor, M: float, name: str) -> None:
    """Only for values of which a device's kernel makes NaN by itself; else see ``grey_levels``."""
    if M == math.inf or values.numel() == 0:
        return
    if not may_read(values):
        if values.is_cpu:
            grey_levels(values, M, name)
    elif not values.detach().amax().item() <= M:
        above = values.detach()[values > M]  # None, if the maximum was NaN.
        if above.numel():
            highest = above.max().item()
            raise ValueError(f"{name} holds {highest:.9g}, which is above M={M:g}; {_LARGER_M}")


_LARGER_M = "pass a larger M, or M=math.inf for values with no upper bound"


def above_black(name: str) -> str:
    return f"{name} holds a value above M; {_LARGER_M}"


def grey_levels(values: Tensor, M: float, name: str) -> Tensor:
    """``values``, on the condition that none is above ``M``."""
    if M == math.inf or may_read(values):
        check_grey_levels(values, M, name)
        return values
    return required(values, values > M, above_black(name))


DEFAULT_M = 256


def wrong_scale(name: str, got: str = "floats in [0, 1]") -> str:
    return (
        f"{name} takes grey levels, from 0 for white to 255 for black, but got {got}. Put a "
        "picture through nn.ToLIP() or lip.from_image first; or pass M=math.inf for classical "
        "morphology, or M=256 if these are grey levels"
    )


def refuse_bytes(dtype: torch.dtype, name: str) -> None:
    if dtype in (torch.uint8, torch.uint16):
        raise ValueError(wrong_scale(name, str(dtype).removeprefix("torch.")))


def is_like_an_image(f: Tensor) -> Tensor:
    """Whether floats lie in ``[0, 1]`` with fractions among them, which a white page has not."""
    low, high = f.detach().aminmax()
    return (low >= 0) & (high <= 1) & (f.detach().frac().amax() > 0)


def may_be_an_image(f: Tensor) -> bool:
    """Two pixels settle most grey levels, in less time than a small filter takes."""
    if not (f.is_floating_point() and f.numel()) or modes.is_exporting_onnx():
        return False
    if f.itemsize <= 2 or not modes.is_plain(f):
        return True
    pixels = f.numpy(force=True)
    return 0 <= pixels.item(0) <= 1 and 0 <= pixels.item(pixels.size // 2) <= 1


def unless_an_image(values: Tensor, f: Tensor, name: str, excused: Tensor | None = None) -> Tensor:
    """``values``, on the condition that ``f`` is no image in ``[0, 1]``, or is ``excused``."""
    if not may_be_an_image(f):
        return values
    bad = is_like_an_image(f) if excused is None else is_like_an_image(f) & ~excused
    return required(_able_to_fail(values, f.dtype), bad, wrong_scale(name))


def with_bound(f: Tensor, M: float | None, name: str = "this operator") -> tuple[Tensor, float]:
    """``f`` and ``M``. If that is not given it is the default, and ``f`` must be no image."""
    if M is not None:
        return f, M
    refuse_bytes(f.dtype, name)
    return unless_an_image(f, f, name), DEFAULT_M


def _able_to_fail(probe: Tensor, result: torch.dtype) -> Tensor:
    """A footprint on a device becomes heights, which can take NaN to a result of floats."""
    if probe.dtype != torch.bool or not result.is_floating_point or probe.is_cpu or may_read(probe):
        return probe
    return torch.where(probe, 0.0, -math.inf)


def _is_plainly_valid(probe: Tensor, outputs: int, rank: int, M: float) -> bool:
    """NumPy settles most probes in less time than a small filter takes."""
    if not modes.is_readable(probe):
        return False
    points = probe.numpy(force=True)
    if points.dtype != bool:
        if M != math.inf and not points.max() <= M:
            return False
        points = points != -math.inf
    count = np.count_nonzero(points)
    if outputs > 1:
        is_whole = count == points.size
        count = count // outputs if is_whole else points.reshape(outputs, -1).sum(1).min()
    return bool(count >= rank)


def with_support(
    probe: Tensor, name: str, outputs: int, rank: int, M: float, result: torch.dtype
) -> Tensor:
    """A probe or a bank, on the condition that each has ``rank`` points and none is above ``M``."""
    if _is_plainly_valid(probe, outputs, rank, M):
        return probe
    bank = probe if probe.dtype == torch.bool else grey_levels(probe, M, name)
    bank = _able_to_fail(bank, result).reshape(outputs, -1)
    points = (bank if bank.dtype == torch.bool else bank != -math.inf).sum(1, keepdim=True)
    message = f"{name} has an empty support; it needs a point above -inf, or True"
    bank = required(bank, points == 0, message)
    if rank > 1:
        most = f" ({int(points.min())}), got {rank}" if may_read(bank) else ""
        bank = required(bank, points < rank, f"k must be 1 to the size of {name}'s support{most}")
    return bank.reshape(probe.shape)
