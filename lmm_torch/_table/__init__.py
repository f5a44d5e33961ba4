"""The table of operators: every public function and module, with sample inputs.

The tests and ``lmm-torch check-gpu`` run it on each device and compiler, and compare the values,
gradients and refusals with those of the eager CPU.
"""

from . import grey_levels, label_maps, modules  # noqa: F401  (they fill the table)
from .entries import TABLE, Case, Entry
from .outcomes import (
    Outcome,
    call,
    channels_last,
    difference,
    outcome_of,
    refusal_fault,
    under_autocast,
)

__all__ = [
    "TABLE",
    "Case",
    "Entry",
    "Outcome",
    "call",
    "channels_last",
    "difference",
    "outcome_of",
    "refusal_fault",
    "under_autocast",
]
