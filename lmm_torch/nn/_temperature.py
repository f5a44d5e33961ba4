"""Set and anneal the temperature of all the layers in a model."""

from torch.nn import Module

from .._checks.arguments import check_temperature
from ._base import Morphology


def set_temperature(model: Module, temperature: float) -> None:
    """Give every morphological layer in ``model`` this temperature; 0 makes them hard.

    Examples:
        >>> layer = nn.Erosion(1, 1, 3)
        >>> nn.set_temperature(layer, 4.0)
        >>> layer.temperature
        4.0
    """
    check_temperature(temperature)
    for layer in model.modules():
        if isinstance(layer, Morphology):
            layer.temperature = temperature


def anneal_temperature(model: Module, progress: float, start: float, end: float) -> float:
    """Cool geometrically from ``start`` to ``end`` as ``progress`` goes from 0 to 1.

    From 1 on, the layers are hard. Returns the temperature that was set.

    Examples:
        >>> nn.anneal_temperature(nn.Erosion(1, 1, 3), 0.5, start=16, end=1)
        4.0
    """
    if not (start > 0 and end > 0 and progress >= 0):
        raise ValueError(
            f"start and end must be above 0 and progress at least 0, got {start}, {end}, {progress}"
        )
    temperature = start * (end / start) ** progress if progress < 1 else 0.0
    set_temperature(model, temperature)
    return temperature
