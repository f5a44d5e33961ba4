"""What the table holds for each public name."""

import dataclasses
import importlib
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch


class Case:
    """One call. ``refusal`` is a part of the error's message, if the call is invalid."""

    def __init__(self, label: str, function: Any, /, *args: Any, **kwargs: Any) -> None:
        self.label = label
        self.function = function
        self.args = args
        self.kwargs = kwargs
        self.refusal: str | None = None

    def refused(self, message: str) -> Self:
        self.refusal = message
        return self


Cases = Callable[[Any], Iterator[Case]]


@dataclasses.dataclass(frozen=True)
class Entry:
    """Some cases of one public name.

    Attributes:
        name: as users write it, after ``lmm_torch.``.
        make_cases: takes the function or the class.
        reads_values: Python follows the values. So it waits for a device, breaks a compiled graph,
            and cannot be exported.
        gives_a_map: its result takes the type and the metadata of its first input.
        convolves: it holds convolutions, which autocast computes in 16 bits.
        tolerance: on results and gradients, as a fraction of their largest value.
    """

    name: str
    make_cases: Cases
    reads_values: bool = False
    gives_a_map: bool = True
    convolves: bool = False
    tolerance: float = 1e-4

    def cases(self) -> list[Case]:
        """Drawn anew, and always the same."""
        package, _, name = self.name.rpartition(".")
        subject = getattr(importlib.import_module(f"lmm_torch.{package}"), name)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return list(self.make_cases(subject))


TABLE: list[Entry] = []


def cases_of(package: str, names: str, **traits: Any) -> Callable[[Cases], Cases]:
    """List a generator of cases for each of these names. ``traits`` are as in ``Entry``."""

    def register(make_cases: Cases) -> Cases:
        TABLE.extend(Entry(f"{package}.{name}", make_cases, **traits) for name in names.split())
        return make_cases

    return register
