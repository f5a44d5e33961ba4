"""What a training loop sets in all the layers of a model: temperature, place and weight decay."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import Module

from .._checks import check_temperature
from ._base import Morphology
from ._domes import HDome
from ._layers import BottomHat, Closing, Opening, TopHat
from ._parabolic import Parabolic
from ._state import Tempered

# The first and the last temperature, in the units of a layer's weight.
_FOR_DENSITIES = (0.5, 0.03)
_FOR_FEATURES = (0.1, 0.02)
# Nothing ties an opening's probe to its origin. From a colder start it settles on a part of the
# shape, against one side of its box.
_FOR_OPENINGS_OF_FEATURES = (0.4, 0.02)


def set_temperature(model: Module, temperature: float) -> None:
    """Give every morphological layer in ``model`` this temperature; 0 makes them hard.

    Args:
        model: any module, whose morphological layers are found.
        temperature: in grey levels, or in the units of the features if ``M`` is infinite.

    Raises:
        ValueError: if the temperature is negative or not finite.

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


def _usual_temperatures(layer: Tempered) -> tuple[float, float]:
    if layer.M != math.inf:
        return layer.M * _FOR_DENSITIES[0], layer.M * _FOR_DENSITIES[1]
    opens = isinstance(layer, (Opening, Closing, TopHat, BottomHat))
    return _FOR_OPENINGS_OF_FEATURES if opens else _FOR_FEATURES


def _between(start: float, end: float, progress: float) -> float:
    return start * (end / start) ** progress if progress < 1 else 0.0


def anneal_temperature(
    model: Module, progress: float, start: float | None = None, end: float | None = None
) -> float:
    """Cool geometrically as ``progress`` goes from 0 to 1. From 1 on, the layers are hard.

    By default each layer gets temperatures that suit its ``M``, where an infinite one stands for
    features of about 1. They act on the gradient alone: every tap learns, while the results stay
    hard, so the loss can reach 0. With a ``start`` or an ``end``, the results are soft too.

    Args:
        model: any module, whose morphological layers are found.
        progress: the fraction of the training that is done.
        start: the temperature at a progress of 0.
        end: the one just before 1.

    Returns:
        The temperature that was set; if the layers' differ, the highest.

    Raises:
        ValueError: if ``start`` or ``end`` is not above 0, or ``progress`` is negative.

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
            usual_start, usual_end = _usual_temperatures(layer)
            temperature = _between(start or usual_start, end or usual_end, progress)
            layer._set_temperature(temperature, straight_through=not given)
            highest = max(highest, temperature)
    return highest


def _shifted(probe: Tensor, steps: tuple[int, ...]) -> Tensor:
    """The points that come into the box are as low as its lowest."""
    moved = probe.roll(steps, list(range(-len(steps), 0)))
    for axis, step in enumerate(steps, -len(steps)):
        if step:
            moved.select(axis, 0 if step > 0 else -1).fill_(probe.min())
    return moved


@torch.no_grad()
def shift_probes(layer: Morphology, loss: Callable[[], Tensor]) -> None:
    """Move each probe by whole pixels, for as long as that lowers ``loss()``.

    An opening or a closing changes only near the border if its probe is moved. So gradients find
    the shape, but may leave it a pixel off, and no small step leads from there to the right place.

    Args:
        layer: one whose probes are not parametrized.
        loss: gives a scalar, on the same data each time. It is called about ten times a probe.

    Raises:
        ValueError: if the layer's weight is parametrized.

    Examples:
        >>> layer = nn.Dilation.from_probe(probes.heights(torch.tensor([0.0, -9, -9])), M=math.inf)
        >>> f = torch.rand(1, 20)
        >>> nn.shift_probes(layer, lambda: (layer(f) - f).abs().mean())
        >>> layer.weight.flatten().tolist()
        [-9.0, 0.0, -9.0]
    """
    if not isinstance(layer.weight, torch.nn.Parameter):
        raise ValueError("shift_probes needs a layer whose weight is not parametrized")
    axes = len(layer.kernel_size)
    moves = [steps for steps in itertools.product((-1, 0, 1), repeat=axes) if any(steps)]
    banks = [each.movedim(-axes - 2, 0) for each in (layer.weight, layer.gate) if each is not None]
    lowest = float(loss())
    for parts in zip(*banks, strict=True):
        best = [part.clone() for part in parts]
        start = None
        while start is not best:
            start = best
            for steps in moves:
                for part, first in zip(parts, start, strict=True):
                    part.copy_(_shifted(first, steps))
                if (found := float(loss())) < lowest:
                    lowest, best = found, [part.clone() for part in parts]
        for part, kept in zip(parts, best, strict=True):
            part.copy_(kept)


def no_weight_decay(model: Module) -> set[str]:
    """The names of a model's probes and gates, which an optimiser should not decay.

    Decay pulls a probe towards a flat box, and closes its gates. timm's ``create_optimizer_v2``
    asks a model for a method of this name.

    Args:
        model: any module, whose morphological layers are found.

    Returns:
        Their names, as in ``named_parameters``.

    Examples:
        >>> nn.no_weight_decay(torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), nn.Dilation(1, 1, 3)))
        {'1.weight'}
    """
    names = set()
    for prefix, layer in model.named_modules():
        if isinstance(layer, (Tempered, HDome, Parabolic)):
            names |= {name for name, _ in layer.named_parameters(prefix)}
    return names
