"""What gives a layer's ``weight`` its meaning, and the stored form of that."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from .._checks import check_bound, check_temperature
from .._kernels.dispatch import modes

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

    The temperature is a number, since it decides which kernel runs. Tools that average models know
    only tensors, so the buffer ``heat`` mirrors it, and a change to either moves the other.
    """

    heat: Tensor

    def __init__(self, M: float, temperature: float, device: Any) -> None:
        super().__init__()
        check_bound(M)
        self.M = M
        self.register_buffer("heat", torch.zeros((), device=device))
        self.temperature = temperature

    @property
    def temperature(self) -> float:
        """Above 0, a log-sum-exp replaces each maximum."""
        self._follow_buffer()
        return self._temperature

    @temperature.setter
    def temperature(self, temperature: float) -> None:
        self._set_temperature(temperature, straight_through=False)

    @property
    def straight_through(self) -> bool:
        """Whether the temperature acts on the gradient alone, while the result stays hard."""
        self._follow_buffer()
        return self._straight_through

    def _set_temperature(self, temperature: float, straight_through: bool) -> None:
        check_temperature(temperature)
        self._temperature = temperature
        self._straight_through = straight_through and temperature > 0
        self.heat = torch.full_like(self.heat, self._encoded())
        self._buffer_version: int | None = None

    def _encoded(self) -> float:
        """Both settings as one number that can be averaged, for the buffer and the stored state."""
        return -self._temperature if self._straight_through else self._temperature

    def _tempered(self, operate: Callable[[float], Tensor]) -> Tensor:
        """``operate`` takes a temperature."""
        temperature = self.temperature
        if not self._straight_through:
            return operate(temperature)
        only_infers = torch.compiler.is_exporting() and not self.training
        if not torch.is_grad_enabled() or only_infers or modes.is_exporting_onnx():
            return operate(0.0)
        soft = operate(temperature)
        with torch.no_grad():
            hard = operate(0.0)
        return hard + (soft - soft.detach()).nan_to_num(0.0)

    def _follow_buffer(self) -> None:
        if torch.compiler.is_compiling():
            return
        mirror = self.heat
        if not modes.is_eager(mirror) or mirror.is_meta:
            return
        if not mirror.is_cpu:
            # Reading it makes the host wait, so that needs a write, and never slows training.
            version = modes.version_of(mirror)
            if not version or version == self._buffer_version:
                return
            if self.training and torch.is_grad_enabled():
                return
            self._buffer_version = version
        value = mirror.item()
        own = self._encoded()
        if value != own and not math.isclose(value, own, rel_tol=torch.finfo(mirror.dtype).eps):
            self._temperature = abs(value)
            self._straight_through = value < 0

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self._follow_buffer()  # Compiled code cannot do so itself.
        return self

    def get_extra_state(self) -> Tensor:
        """The format's version, ``M`` and the temperature."""
        self._follow_buffer()
        return _pack(self.M, self._encoded())

    def set_extra_state(self, state: Tensor) -> None:
        """Take the stored temperature; ``_load_from_state_dict`` has checked the rest."""
        encoded = _unpack(state)[2]
        self._set_temperature(abs(encoded), straight_through=encoded < 0)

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
