"""The scales that operators compute on, each with its way in and its way out."""

import math

from torch import Tensor

from .._conditions import grey_levels, required
from .._kernels import isomorphism, pointwise
from .._kernels.residues import never_negative
from ._operator import Gives, Kind


class GreyLevels:
    """Grey levels as they are. The kernels then apply the LIP law, and check the pixels."""

    def __init__(self, M: float) -> None:
        self.M = M
        # The M of a selection in this space.
        self.ceiling = M
        # A temperature is divided by this.
        self.unit = 1.0

    def enter(self, f: Tensor) -> Tensor:
        return f

    def enter_heights(self, b: Tensor) -> Tensor:
        return b

    def enter_level(self, level: float) -> float:
        return level

    def leave(self, u: Tensor) -> Tensor:
        return u


class Densities(GreyLevels):
    """Optical densities, ``xi / M``. LIP sums are ordinary here, and weights are heights."""

    def __init__(self, M: float) -> None:
        self.M = M
        self.ceiling = math.inf
        self.unit = isomorphism.unit_of(M)

    def enter(self, f: Tensor) -> Tensor:
        return f if self.M == math.inf else pointwise.logarithm(f, self.M, 1)

    def enter_heights(self, b: Tensor) -> Tensor:
        return isomorphism.density(b, self.M, precise=True)

    def enter_level(self, level: float) -> float:
        return isomorphism.density_of_number(level, self.M)

    def leave(self, u: Tensor) -> Tensor:
        return isomorphism.from_density(u, self.M)


class LogDensities(Densities):
    """After a second logarithm LIP multiples are ordinary sums. Residues leave as densities do."""

    def enter(self, f: Tensor) -> Tensor:
        f = required(f, f < 0, "f must be at least 0 under the multiplicative law")
        return self._logarithm(grey_levels(f, self.M, "f"))

    def _logarithm(self, grey: Tensor) -> Tensor:
        return never_negative(isomorphism.density(grey, self.M, precise=True)).log()

    def enter_heights(self, b: Tensor) -> Tensor:
        is_negative = (b < 0) & (b != -math.inf)
        b = required(b, is_negative, "a multiplicative probe holds factors of at least 0")
        return never_negative(b).log()

    def enter_level(self, level: float) -> float:
        return math.log(super().enter_level(level)) if level > 0 else -math.inf


class LogDensitiesOfPictures(LogDensities):
    def leave(self, u: Tensor) -> Tensor:
        return isomorphism.from_density(u.exp(), self.M, precise=True)


class LogRatios(LogDensities):
    """The probe is grey levels too, and results and temperatures stay in this unit."""

    def __init__(self, M: float) -> None:
        super().__init__(M)
        self.unit = 1.0

    def enter(self, f: Tensor) -> Tensor:
        f = required(f, f < 0, "f must be at least 0 for the multiplicative Asplund map")
        return self._logarithm(grey_levels(f, self.M, "f"))

    def enter_heights(self, b: Tensor) -> Tensor:
        unfit = ((b <= 0) & (b != -math.inf)) | (b == self.M)
        message = "b must lie strictly between 0 and M for the multiplicative Asplund map"
        return self._logarithm(required(b, unfit, message))

    def leave(self, u: Tensor) -> Tensor:
        return u


def classical_space(kind: Kind, law: str, M: float) -> Densities:
    """The one in which this operator is a classical one."""
    if kind.gives is Gives.LOG_RATIO:
        return LogRatios(M)
    if law == "additive":
        return Densities(M)
    return LogDensities(M) if kind.gives is Gives.RESIDUE else LogDensitiesOfPictures(M)
