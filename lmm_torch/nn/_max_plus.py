"""The dense layer."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from .._checks import check_tensor, integer, refuse_bias
from .._kernels.products import max_plus
from .._operands import float_dtypes
from .._public import public
from ..functional._integers import kept_exact
from . import _bank
from ._state import Tempered


class MaxPlus(Tempered):
    """``(x[..., None, :] + weight).amax(-1)``: ``Linear`` in the max-plus algebra.

    It never builds that sum. On a CPU and with no temperature, it needs ``Linear``'s memory.

    Shapes: ``(..., in_features)`` to ``(..., out_features)``.

    Source: Ritter and Sussner, International Conference on Pattern Recognition, 1996.

    Args:
        in_features: those of the input.
        out_features: those of the output.
        bias: False; a constant added to a row does a bias's work.
        device: as in ``Linear``.
        dtype: as in ``Linear``.
        M: a finite one takes grey levels, and makes each sum a LIP sum.
        temperature: above 0, every weight gets a gradient.

    Attributes:
        weight: ``(out_features, in_features)``, in the units of ``Morphology``'s.

    Raises:
        ValueError: if the input has another number of features, or a level above ``M``.

    Examples:
        >>> nn.MaxPlus(5, 3)(torch.rand(2, 7, 5)).shape
        torch.Size([2, 7, 3])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        M: float = math.inf,
        temperature: float = 0.0,
    ) -> None:
        super().__init__(M, temperature, device)
        refuse_bias(bias)
        self.in_features = integer(in_features, "in_features", 1)
        self.out_features = integer(out_features, "out_features", 1)
        shape = (self.out_features, self.in_features)
        self.weight = Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights again."""
        _bank.fill(self.weight.unsqueeze(-1), 1, "random", self.M)
        self.heat.fill_(self._encoded())

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {
            "in_features": self.in_features,
            "out_features": self.out_features,
            "M": self.M,
            "temperature": self.temperature,
        }

    def forward(self, x: Tensor) -> Tensor:
        return _max_plus(self, x)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, M={self.M}"


@public()
def _max_plus(layer: MaxPlus, x: Tensor) -> Tensor:
    check_tensor(x, "x")
    if x.shape[-1:] != (layer.in_features,):
        raise ValueError(f"MaxPlus expected {layer.in_features} features, got {tuple(x.shape)}")
    dtype, working = float_dtypes(x, layer.weight)
    items = kept_exact(x, dtype).reshape(-1, layer.in_features).to(working)
    weights = layer.weight.to(working)
    found = layer._tempered(lambda temperature: max_plus(items, weights, layer.M, temperature))
    return found.reshape(*x.shape[:-1], layer.out_features).contiguous().to(dtype)


# torch.fx then records one call, instead of tracing the checks of shapes.
torch.fx.wrap("_max_plus")
