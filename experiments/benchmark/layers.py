"""A training step of each drop-in layer, beside the layer of torch that it replaces."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torchvision
from torch import Tensor
from torch.nn import Conv2d, ConvTranspose2d, MaxPool2d, Module

from lmm_torch import nn

from .contests import Contest

Shape = tuple[int, int, int, int]
MAPS = ((16, 64, 56, 56), (32, 192, 14, 14), (64, 512, 7, 7), (2, 32, 256, 256))
ODD_MAPS = ((6, 40, 45, 61), (6, 12, 90, 75), (20, 100, 10, 11))
_WARM_STEPS = 6
FORMATS = {"first": torch.contiguous_format, "last": torch.channels_last}


class Swap(NamedTuple):
    """Each layer is made for so many channels."""

    ours: Callable[[int], Module]
    theirs: Callable[[int], Module]
    target: float | None
    shapes: tuple[Shape, ...] = MAPS
    formats: tuple[str, ...] = ("first", "last")
    in_bfloat16: bool = False
    # A first layer's input needs no gradient.
    takes_pictures: bool = False
    trains: bool = True
    # Only ours is.
    is_compiled: bool = False


def _depthwise(kind: Any = nn.Dilation, side: int = 3, **options: Any) -> Callable[[int], Module]:
    return lambda c: kind(c, c, side, groups=c, **{"M": math.inf} | options)


def _filter(side: int = 3, **options: Any) -> Callable[[int], Module]:
    return lambda c: Conv2d(c, c, side, padding=side // 2, groups=c, bias=False, **options)


def _full(**options: Any) -> Swap:
    return Swap(
        lambda c: nn.Dilation(c, c, 3, M=math.inf, **options),
        lambda c: Conv2d(c, c, 3, padding=1, bias=False),
        0.3 if options else 1,
        ((8, 64, 56, 56), (16, 64, 14, 14)),
    )


def _in_place_of_depthwise(build: Callable[[], Module]) -> Swap:
    def ours(_: int) -> Module:
        net = build()
        for parent in list(net.modules()):
            for name, old in parent.named_children():
                if isinstance(old, Conv2d) and old.groups > 1:
                    sizes = (old.groups, old.groups, old.kernel_size, old.stride, old.padding)
                    setattr(parent, name, nn.Dilation(*sizes, groups=old.groups, M=math.inf))
        return net

    return Swap(ours, lambda _: build(), 1, ((4, 3, 224, 224),), takes_pictures=True)


SWAPS = {
    "depthwise 3x3": Swap(_depthwise(), _filter(), 1.5),
    "depthwise 3x3, logarithmic": Swap(_depthwise(M=256), _filter(), 1.5),
    "depthwise 3x3, odd sizes": Swap(_depthwise(), _filter(), 1.5, ODD_MAPS),
    "depthwise 3x3, no gradients": Swap(_depthwise(), _filter(), None, trains=False),
    "depthwise 3x3, compiled": Swap(_depthwise(), _filter(), None, is_compiled=True),
    "depthwise 7x7": Swap(_depthwise(side=7), _filter(7), 1),
    "stride of 2": Swap(_depthwise(stride=2), _filter(stride=2), 1),
    "replicate": Swap(_depthwise(padding_mode="replicate"), _filter(padding_mode="replicate"), 1),
    "bfloat16": Swap(_depthwise(), _filter(), 1, in_bfloat16=True),
    "as a pool": Swap(_depthwise(stride=2), lambda _: MaxPool2d(3, 2, 1), 1, formats=("last",)),
    "DilationTranspose": Swap(
        lambda c: nn.DilationTranspose(c, c, 2, 2, groups=c, M=math.inf),
        lambda c: ConvTranspose2d(c, c, 2, 2, groups=c, bias=False),
        1,
    ),
    "temperature": Swap(_depthwise(temperature=0.3), _filter(), 0.4),
    "temperature, cold": Swap(_depthwise(temperature=0.003), _filter(), 0.4),
    "SMorph": Swap(_depthwise(nn.SMorph), _filter(), 0.4),
    "64 to 64": _full(),
    "64 to 64, summed": _full(merge="sum"),
    "TopHat(3, 12, 7)": Swap(
        lambda _: nn.TopHat(3, 12, 7, M=256),
        lambda _: Conv2d(3, 12, 7, padding=3, bias=False),
        1,
        ((8, 3, 224, 224), (1, 3, 584, 565)),
        takes_pictures=True,
    ),
    "MobileNetV2": _in_place_of_depthwise(torchvision.models.mobilenet_v2),
    "ConvNeXt-T": _in_place_of_depthwise(torchvision.models.convnext_tiny),
}


def step_of(layer: Module, x: Tensor, in_bfloat16: bool = False) -> Callable[[], Any]:
    """Its gradient comes laid out as its output, as from a later layer."""
    leaves = [each for each in (x, *layer.parameters()) if each.requires_grad]
    forward = torch.autocast("cpu", enabled=True)(layer) if in_bfloat16 else layer
    grad = torch.randn_like(forward(x))
    return lambda: torch.autograd.grad(forward(x), leaves, grad)


def steps(swap: Swap) -> Iterator[Contest]:
    """The two compute different things, so only the tests check ours."""
    for shape in swap.shapes:
        layers = swap.ours(shape[1]), swap.theirs(shape[1])
        for name in swap.formats:
            x = 200 * torch.rand(shape) if swap.takes_pictures else torch.randn(shape)
            x = x.to(torch.bfloat16 if swap.in_bfloat16 else x.dtype, memory_format=FORMATS[name])
            x.requires_grad_(not swap.takes_pictures)
            pair = [copy.deepcopy(each).to(memory_format=FORMATS[name]) for each in layers]
            if swap.is_compiled:
                torch.compiler.reset()
                pair[0] = torch.compile(pair[0])
            if swap.trains:
                ours, theirs = (step_of(each, x, swap.in_bfloat16) for each in pair)
            else:
                ours, theirs = (partial(torch.no_grad()(each), x) for each in pair)
            # The heap grows for several steps, and each fresh page costs a fault.
            for call in (ours, theirs) * _WARM_STEPS:
                call()
            yield Contest(
                f"{'x'.join(map(str, shape))}, {name}", ours, {"": theirs}, is_checked=False
            )
