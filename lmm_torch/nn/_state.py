"""What gives a layer's ``weight`` its meaning, and the stored form of that."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from .._checks import check_bound, check_temperature
from .._kernels.dispatch import modes


class WithBools(Module):
    """The attributes in ``_bools`` are moved, stored and loaded as buffers are.

    They are none at other times, since ``AveragedModel`` does arithmetic on every buffer.
    """

    _bools: ClassVar[tuple[str, ...]] = ()

    @contextlib.contextmanager
    def _as_buffers(self) -> Iterator[None]:
        for name in self._bools:
            self._buffers[name] = vars(self).pop(name)
        try:
            yield
        finally:
            for name in self._bools:
                vars(self)[name] = self._buffers.pop(name)

    def _apply(self, *arguments: Any, **keywords: Any) -> Self:
        with self._as_buffers():
            return super()._apply(*arguments, **keywords)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        with self._as_buffers():
            super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        with self._as_buffers():
            super()._load_from_state_dict(*arguments)


# It is stored as a tensor, so that safetensors can hold it: the version, then ``M`` and the
# temperature. It is float32, since Apple's GPUs have nothing wider, and two more pairs hold what
# rounding left out.
VERSION = 3
_PAIRS = 3


def _pack(M: float, temperature: float) -> Tensor:
    numbers = [float(VERSION)]
    rest = [float(M), float(temperature)]
    for _ in range(_PAIRS):
        rounded = [float(np.float32(value)) for value in rest]
        numbers += rounded
        rest = [a - b if math.isfinite(b) else 0.0 for a, b in zip(rest, rounded, strict=True)]
    return torch.tensor(numbers, dtype=torch.float32, device="cpu")


def _unpack(state: Tensor) -> tuple[int, float, float]:
    """The version, ``M`` and the temperature. Version 1 is one pair in float64."""
    version, *numbers = state.tolist()
    M = math.fsum(numbers[::2])
    if math.isnan(M):
        M = math.inf  # Interpolating between two state dicts takes inf - inf.
    return round(version), M, math.fsum(numbers[1::2])


class Tempered(Module):
    """A module with an ``M`` and a temperature.

    The temperature is a number, since it decides which kernel runs. The buffer ``heat`` mirrors it
    for the tools that average models, which know only tensors. A change to either moves the other.
    Inside, a temperature that acts on the gradient alone is negative.
    """

    heat: Tensor

    def __init__(self, M: float, temperature: float, device: Any) -> None:
        super().__init__()
        check_bound(M)
        check_temperature(temperature)
        self.M = M
        self.register_buffer("heat", torch.zeros((), device=device))
        self.temperature = temperature

    @property
    def temperature(self) -> float:
        """Above 0, a log-sum-exp replaces each maximum."""
        return abs(self._signed_temperature())

    @temperature.setter
    def temperature(self, temperature: float) -> None:
        self._set_signed_temperature(temperature)

    @property
    def straight_through(self) -> bool:
        """Whether the temperature acts on the gradient alone, while the result stays hard."""
        return self._signed_temperature() < 0

    def _signed_temperature(self) -> float:
        if not torch.compiler.is_compiling():
            self._follow_heat()
        return self._temperature

    def _set_signed_temperature(self, temperature: float) -> None:
        self._temperature = temperature
        self.heat = torch.full_like(self.heat, temperature)
        self._heat_version: int | None = None

    def _tempered(self, operate: Callable[[float], Tensor]) -> Tensor:
        """``operate`` takes a temperature."""
        temperature = self._signed_temperature()
        if temperature >= 0:
            return operate(temperature)
        only_infers = torch.compiler.is_exporting() and not self.training
        if not torch.is_grad_enabled() or only_infers or modes.is_exporting_onnx():
            return operate(0.0)
        soft = operate(-temperature)
        with torch.no_grad():
            hard = operate(0.0)
        return hard + (soft - soft.detach()).nan_to_num(0.0)

    def _follow_heat(self) -> None:
        heat = self._buffers["heat"]
        if heat is None or heat.is_meta or not modes.is_eager(heat):
            return
        if not heat.is_cpu:
            # Reading it makes the host wait, so that needs a write, and never slows training.
            version = modes.version_of(heat)
            if not version or version == self._heat_version:
                return
            if self.training and torch.is_grad_enabled():
                return
            self._heat_version = version
        value = heat.item()
        if not math.isclose(value, self._temperature, rel_tol=torch.finfo(heat.dtype).eps):
            self._temperature = value

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self._follow_heat()  # Compiled code cannot do so itself.
        return self

    def get_extra_state(self) -> Tensor:
        """The format's version, ``M`` and the temperature."""
        return _pack(self.M, self._signed_temperature())

    def set_extra_state(self, state: Tensor) -> None:
        """Take the stored temperature; ``_load_from_state_dict`` has checked the rest."""
        self._set_signed_temperature(_unpack(state)[2])

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        state = state_dict.get(prefix + "_extra_state")
        errors = rest[-1]
        layer = prefix.rstrip(".") or type(self).__name__
        version, M, temperature = (VERSION, self.M, 0.0) if state is None else _unpack(state)
        if version > VERSION:
            errors.append(f"{layer} was saved by a newer lmm_torch; upgrade to load it")
        elif not math.isclose(M, self.M, rel_tol=1e-6):
            errors.append(
                f"{layer} was saved with M={M:g}, but this layer has M={self.M:g}; "
                "build it with the same M, or convert the probe with from_probe"
            )
        else:
            if version < 3:
                state_dict.setdefault(prefix + "heat", torch.tensor(temperature, device="cpu"))
            super()._load_from_state_dict(state_dict, prefix, *rest)
