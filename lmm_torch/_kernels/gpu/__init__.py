"""The GPU's kernels. Importing this loads Triton, and each of these modules registers its own."""

from . import parabolas as parabolas
from . import pointwise as pointwise
from . import selection as selection
from .launch import IS_INTERPRETED as IS_INTERPRETED
