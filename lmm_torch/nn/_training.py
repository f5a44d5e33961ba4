"""What a training loop sets in all the layers of a model: temperature and weight decay."""

import math

from torch.nn import Module

from .._checks import check_temperature
from ._domes import HDome
from ._parabolic import Parabolic
from ._state import Tempered

# The first and the last temperature, in the units of a layer's weight.
_FOR_DENSITIES = (0.5, 0.03)
_FOR_FEATURES = (0.1, 0.02)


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
        if isinstance(layer, Tempered):
            layer.temperature = temperature


def _usual_temperatures(M: float) -> tuple[float, float]:
    if M == math.inf:
        return _FOR_FEATURES
    return M * _FOR_DENSITIES[0], M * _FOR_DENSITIES[1]


def _between(start: float, end: float, progress: float) -> float:
    return start * (end / start) ** progress if progress < 1 else 0.0


def anneal_temperature(
    model: Module, progress: float, start: float | None = None, end: float | None = None
) -> float:
    """Cool geometrically as ``progress`` goes from 0 to 1. From 1 on, the layers are hard.

    By default each layer gets temperatures that suit its ``M``, where an infinite one stands for
    features of about 1. They act on the gradient alone: every tap learns, while the results stay
    hard, so the loss can reach 0. With a ``start`` or an ``end``, the results are soft too.

    Returns:
        The temperature that was set; if the layers' differ, the highest.

    Examples:
        >>> nn.anneal_temperature(nn.Erosion(1, 1, 3), 0.5, start=16, end=1)
        4.0
    """
    given = [value for value in (start, end) if value is not None]
    if not (all(value > 0 for value in given) and progress >= 0):
        raise ValueError(
            f"start and end must be above 0 and progress at least 0, got {start}, {end}, {progress}"
        )
    highest = _between(start, end, progress) if start and end else 0.0
    for layer in model.modules():
        if isinstance(layer, Tempered):
            usual_start, usual_end = _usual_temperatures(layer.M)
            temperature = _between(start or usual_start, end or usual_end, progress)
            layer._set_signed_temperature(temperature if given else -temperature)
            highest = max(highest, temperature)
    return highest


def no_weight_decay(model: Module) -> set[str]:
    """The names of a model's probes and gates, which an optimiser should not decay.

    Decay pulls a probe towards a flat box, and closes its gates. timm's ``create_optimizer_v2``
    asks a model for a method of this name.

    Examples:
        >>> nn.no_weight_decay(torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), nn.Dilation(1, 1, 3)))
        {'1.weight'}
    """
    names = set()
    for prefix, layer in model.named_modules():
        if isinstance(layer, (Tempered, HDome, Parabolic)):
            names |= {name for name, _ in layer.named_parameters(prefix)}
    return names
