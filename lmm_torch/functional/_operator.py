"""What an operator with a probe says of itself. Its calls and its layer both go by that."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol

from torch import Tensor

from .._public import public

_Arguments = ParamSpec("_Arguments")


class Gives(enum.Enum):
    # One of the terms of a window, which is exact under a footprint.
    TERM = enum.auto()
    # Another grey level.
    MEAN = enum.auto()
    # A LIP difference, which exposure does not change.
    RESIDUE = enum.auto()
    # The logarithm of a ratio of densities.
    LOG_RATIO = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    gives: Gives
    # The names of its probes; none if it takes a list of them.
    probes: tuple[str, ...] = ("b",)
    # It slides its probe once and does no more, so it needs no logarithm.
    slides_once: bool = False
    # It slides a probe there and back, which takes a probe for each channel.
    is_depthwise: bool = False

    def names(self, count: int) -> tuple[str, ...]:
        return self.probes or tuple([f"probes[{n}]" for n in range(count)])


class Operator(Protocol[_Arguments]):
    kind: Kind

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Tensor: ...


def operator(
    gives: Gives, **traits: Any
) -> Callable[[Callable[_Arguments, Tensor]], Operator[_Arguments]]:
    """Decorate a public function that takes probes, with the fields of its ``Kind``."""

    def decorate(function: Callable[_Arguments, Tensor]) -> Operator[_Arguments]:
        decorated: Any = public()(function)
        decorated.kind = Kind(gives, **traits)
        return decorated

    return decorate
