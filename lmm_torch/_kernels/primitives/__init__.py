"""The back end in plain torch. It defines what the others must return."""

from .hats import lost_light
from .parabolas import parabola_sources
from .selection import gather, grey_factors, scatter, select
from .soft import soften, soften_around, soften_backward

__all__ = [
    "gather",
    "grey_factors",
    "lost_light",
    "parabola_sources",
    "scatter",
    "select",
    "soften",
    "soften_around",
    "soften_backward",
]
