"""What the modules that return a picture and have no weights share."""

import torch
from torch import Tensor
from torch.nn import Module

from .._images import batch_of
from ._density import from_transmittance, to_transmittance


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

    def forward(self, image: Tensor) -> Tensor:
        corrected = from_transmittance(self._correct(to_transmittance(batch_of(image))))
        if image.dim() == 3:
            corrected = corrected[0]
        # A model cast to 16 bits computes here in float32, but its next layer expects 16 bits.
        return corrected.to(self.like_model.dtype) if self.like_model.itemsize == 2 else corrected
