"""Between pictures and optical densities, on which a change of exposure is an ordinary sum."""

import torch
from torch import Tensor
from torch.nn import Module

from .. import lip
from .._conditions import in_unit_range
from .._images import batch_of, intensities
from .._kernels import isomorphism
from .._public import public

M = 256
# Resampling can take a float image just past black, which has no logarithm.
_DARKEST = M - 0.01
# The transmittance of a black pixel.
BLACK = 1 / M


def black_of(image: Tensor, bits: int = 8) -> float:
    """The transmittance of a black pixel: which is one level. Floats have ``bits``."""
    return 2.0 ** -{torch.uint8: 8, torch.uint16: 16}.get(image.dtype, bits)


def to_transmittance(image: Tensor, black: float = BLACK) -> Tensor:
    """The fraction of the light, from ``black`` to 1."""
    if image.dtype == torch.uint16:
        image = image.float() / 65535
    elif not image.is_floating_point():
        image = intensities(image)
    light = in_unit_range(image) * (1 - black) + black
    return light.clamp(min=(M - _DARKEST) * black)


def from_transmittance(light: Tensor, black: float = BLACK) -> Tensor:
    return ((light - black) / (1 - black)).clamp(0, 1)


@public()
def to_density(image: Tensor) -> Tensor:
    """Minus the logarithm of the light, ``xi(f) / M``: 0 at white, and 0.69 more for each stop.

    Args:
        image: uint8, uint16 or float in ``[0, 1]``, of any shape.

    Returns:
        Floats of that shape.

    Raises:
        ValueError: if a float image lies far outside ``[0, 1]``.

    Examples:
        >>> light.to_density(torch.tensor([255, 127], dtype=torch.uint8)).abs()
        tensor([0.0000, 0.6931])
    """
    f = lip.from_image(image).clamp(max=_DARKEST)
    return isomorphism.xi(f, M) / M


@public()
def from_density(density: Tensor) -> Tensor:
    """Undo ``to_density``. The result is a float image, clipped to ``[0, 1]``.

    Args:
        density: floats of any shape.

    Returns:
        An image of that shape.

    Examples:
        >>> light.from_density(light.to_density(torch.tensor([0.25])))
        tensor([0.2500])
    """
    f = isomorphism.xi_inverse(density * M, M)
    return lip.to_image(f, density.dtype)


class Correction(Module):
    """Takes pictures of any dtype and channels, and corrects their transmittances."""

    takes_any_size = True
    like_model: Tensor

    def __init__(self) -> None:
        super().__init__()
        # It follows the casts of the model, which a module with no tensor would not notice.
        self.register_buffer("like_model", torch.empty(0), persistent=False)

    def _correct(self, light: Tensor) -> Tensor:
        raise NotImplementedError

    @public()
    def forward(self, image: Tensor) -> Tensor:
        corrected = from_transmittance(self._correct(to_transmittance(batch_of(image))))
        if image.dim() == 3:
            corrected = corrected[0]
        # A model cast to 16 bits computes here in float32, but its next layer expects 16 bits.
        return corrected.to(self.like_model.dtype) if self.like_model.itemsize == 2 else corrected
