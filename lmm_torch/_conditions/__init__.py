"""Conditions on the values of tensors, which never make the host wait for a device.

| where | what a value that breaks a condition gives |
|---|---|
| on the CPU, or under ``strict_checks`` | ValueError |
| in a compiled or exported graph on the CPU | RuntimeError, with the same message |
| on a device | NaN; or, if the result cannot hold NaN, the error at a later call |

Operators state a condition by ``required``, or by one of the named ones. Only this package asks
whether a check may read the values.
"""

from .core import (
    is_strict,
    known_range,
    raise_late_errors,
    refuse,
    require_now,
    required,
    strict_checks,
)
from .first_input import FirstInput
from .heights import Heights, is_binary, is_unread, known_heights, with_mark
from .levels import (
    DEFAULT_M,
    above_black,
    check_grey_levels,
    grey_levels,
    in_unit_range,
    refuse_bytes,
    unless_an_image,
    with_bound,
)
from .probes import as_footprint, as_probe, with_support

__all__ = [
    "DEFAULT_M",
    "FirstInput",
    "Heights",
    "above_black",
    "as_footprint",
    "as_probe",
    "check_grey_levels",
    "grey_levels",
    "in_unit_range",
    "is_binary",
    "is_strict",
    "is_unread",
    "known_heights",
    "known_range",
    "raise_late_errors",
    "refuse",
    "refuse_bytes",
    "require_now",
    "required",
    "strict_checks",
    "unless_an_image",
    "with_bound",
    "with_mark",
    "with_support",
]
