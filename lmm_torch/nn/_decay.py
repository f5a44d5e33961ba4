"""Keep weight decay away from probes."""

from torch.nn import Module

from ._domes import HDome
from ._parabolic import Parabolic
from ._state import Tempered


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
