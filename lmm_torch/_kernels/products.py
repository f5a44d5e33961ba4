"""The max-plus product of a dense layer."""

from torch import Tensor

from .dispatch.backends import Composite
from .isomorphism import from_density
from .sliding import slide
from .terms import Probe, Selection
from .window import Window


@Composite
def max_plus(items: Tensor, weights: Tensor, M: float, temperature: float) -> Tensor:
    """``(items[:, None] (+) weights).amax(2)``, where the weights are densities."""
    bank = from_density(weights, M, precise=True).unsqueeze(-1)
    # The items lie along a signal, which is the axis that the kernels take many at a time of.
    signal = items.T if items.numel() else items.unsqueeze(-1)
    selection = Selection.of(signal.shape, bank.shape, 1, Window.centred([1]), 1)._replace(M=M)
    found = slide(signal, Probe(bank), selection, temperature=temperature)
    return found.T if items.numel() else found.squeeze(-1)
