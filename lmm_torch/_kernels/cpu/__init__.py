"""The CPU's kernels. Importing this loads Numba, and each of these modules registers its own."""

from . import components as components
from . import distances as distances
from . import flooding as flooding
from . import hats as hats
from . import max_plus as max_plus
from . import openings as openings
from . import orientations as orientations
from . import overlaps as overlaps
from . import padding as padding
from . import parabolas as parabolas
from . import pointwise as pointwise
from . import selection as selection
from . import skeleton as skeleton
from . import smoothing as smoothing
from . import stamps as stamps
from . import sums as sums
from . import surfaces as surfaces
from . import weighted_mean as weighted_mean
