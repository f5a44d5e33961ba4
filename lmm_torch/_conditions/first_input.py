"""A layer whose ``M`` is not given checks that its first input is on the LIP grey scale."""

import itertools
import math
import weakref
from typing import Any

import torch
from torch import Tensor

from .._checks import warn
from .._kernels.dispatch import modes
from .core import Answer, may_read
from .levels import is_like_an_image, refuse_bytes, with_bound, wrong_scale

# A picture's grey levels pass this, and features after a normalisation do not.
_LARGEST_FEATURE = 16
_numbers = itertools.count()
_by_number: weakref.WeakValueDictionary[int, "FirstInput"] = weakref.WeakValueDictionary()


class FirstInput:
    """A device is not waited for. An image gives NaN there, and the error at a later call."""

    def __init__(self, M: float | None) -> None:
        self.__setstate__({"is_default": M is None, "has_looked": False})

    def __getstate__(self) -> dict[str, Any]:
        return {"is_default": self.is_default, "has_looked": self.has_looked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.is_default = state["is_default"]
        self.has_looked = state["has_looked"]
        self.pending: Answer | None = None
        number = next(_numbers)
        _by_number[number] = self
        # As a tensor, so that one compiled graph serves all the layers of a kind.
        self.number = torch.tensor(number, device="cpu")

    def is_due(self, f: Tensor) -> bool:
        if not self.is_default:
            return False
        # A compiled graph asks as it runs, or else it would be compiled again after the look.
        return not f.is_floating_point() or _is_compiled() or not self.has_looked

    def checked(self, f: Tensor, name: str) -> Tensor:
        if not self.is_due(f):
            return f
        refuse_bytes(f.dtype, name)
        if not (f.is_floating_point() and f.numel()):
            return f
        if _is_compiled():
            is_wrong = torch.ops.lmm_torch.look(f.detach(), self.number, name)
            return f.masked_fill(is_wrong, math.nan)
        if not modes.is_eager(f):
            return with_bound(f, None, name)[0]
        is_an_image = self.look(f, name)
        return f if is_an_image is None else f.masked_fill(is_an_image, math.nan)

    def look(self, f: Tensor, name: str) -> Tensor | None:
        """Whether it is an image, if that is not known on the host."""
        if self.has_looked:
            return None
        if not may_read(f):
            return self._look_later(f, name) if Answer.can_come_from(f) else None
        with_bound(f, None, name)
        largest = float(f.detach().abs().amax())
        # The zeros of a dry run say nothing.
        self.has_looked = largest != 0
        if f.grad_fn is not None and 0 < largest < _LARGEST_FEATURE:
            warn(
                f"{name} takes grey levels up to M=256, but got small features from inside a net; "
                "pass M=math.inf, or M=256 if they are grey levels"
            )
        return None

    def _look_later(self, f: Tensor, name: str) -> Tensor | None:
        if self.pending is not None and self.pending.has_arrived():
            was_an_image, had_values = self.pending.value.tolist()
            self.pending = None
            if was_an_image:
                raise ValueError(wrong_scale(name))
            self.has_looked = had_values
        if self.has_looked:
            return None
        is_an_image = is_like_an_image(f)
        if self.pending is None:
            self.pending = Answer(torch.stack([is_an_image, f.detach().any()]))
        return is_an_image


def _is_compiled() -> bool:
    is_compiling = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    return is_compiling and not modes.is_transformed()


def _no(f: Tensor, *_: Any) -> Tensor:
    return f.new_zeros((), dtype=torch.bool)


def _look(f: Tensor, number: Tensor, name: str) -> Tensor:
    is_an_image = _by_number[int(number)].look(f, name)
    return _no(f) if is_an_image is None else is_an_image


_library = torch.library.Library("lmm_torch", "FRAGMENT")
_library.define("look(Tensor f, Tensor number, str name) -> Tensor")
_library.impl("look", _look, "CompositeExplicitAutograd")
torch.library.register_fake("lmm_torch::look", _no, lib=_library)
