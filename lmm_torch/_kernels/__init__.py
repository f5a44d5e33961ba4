"""The primitives behind the operators, and each back end's kernels for them.

Importing this registers the torch operators that exported programs call.
"""

from . import parabolic as parabolic
from .dispatch import autograd as autograd
