"""The primitives that slide a probe. Their plain torch defines what every kernel must return."""

from .selection import scatter, select, select_floats
from .soft import soften, soften_backward

__all__ = ["scatter", "select", "select_floats", "soften", "soften_backward"]
