"""The scales on which an operator can do its additions."""

import enum
import math

from torch import Tensor

from .._kernels import isomorphism
from .._kernels.residues import never_negative


class Space(enum.Enum):
    """An operator names one when it builds its ``Call``."""

    # Grey levels as they are. Operators that only select ask for this, and are then exact; they
    # get XI instead unless their probes are flat and their temperature is 0.
    GREY = enum.auto()
    # Here LIP sums are ordinary sums.
    XI = enum.auto()
    # After a second logarithm, LIP multiples are ordinary sums. Results stay in this unit.
    LOG_XI = enum.auto()


def enter(space: Space, grey: Tensor, M: float, precise: bool = False) -> Tensor:
    if space is Space.GREY:
        return grey
    if space is Space.XI:
        return isomorphism.xi(grey, M, precise)
    return never_negative(isomorphism.xi(grey, M, precise=True)).log()


def enter_level(space: Space, level: float, M: float) -> float:
    """``enter`` for one number, such as the border's."""
    if space is not Space.GREY:
        level = isomorphism.xi_of_number(level, M)
    if space is Space.LOG_XI:
        return math.log(level) if level else -math.inf
    return level


def leave(space: Space, u: Tensor, M: float) -> Tensor:
    if space is Space.XI:
        return isomorphism.xi_inverse(u, M)
    return isomorphism.clamp_to_black(u, M) if space is Space.GREY else u
