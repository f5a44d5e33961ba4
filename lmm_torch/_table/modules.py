"""The cases of the layers, the light modules and the nets."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch.nn import Conv2d, Sequential

from .. import light, models, nn
from .entries import Case, cases_of
from .inputs import (
    BOX,
    VOLUMES,
    black_pixels,
    grey,
    image,
    integers,
    too_dark,
    with_nan,
    with_value,
)

INF = math.inf
Cases = Iterator[Case]


def _on_grey_levels(build: Any) -> Cases:
    """``build`` takes ``M``, and gives a layer for two channels."""
    yield Case("ordinary", build(None), grey())
    yield Case("classical", build(INF), grey() / 50 - 2)
    yield Case("black pixels", build(256), black_pixels())
    yield Case("integers", build(256), integers())
    yield Case("above M", build(256), too_dark()).refused("above M")
    yield Case("an image", build(None), image()).refused("floats in [0, 1]")
    yield Case("bytes", build(None), grey().byte()).refused("uint8")


_LAYERS = "AsplundDistance BottomHat BumpDetector Closing Dilation Erosion Gradient Median Opening"
_LAYERS += " OpeningDifference Quantile RankMax RankMin TopHat"
_OWN: dict[str, Any] = {
    "AsplundDistance": {"tolerance": 0.7},
    "RankMax": {"k": 2},
    "RankMin": {"k": 2},
}


def _layer_cases(kind: Any, **own: Any) -> Cases:
    def layer(**options: Any) -> Any:
        return kind(2, 4, 3, **own, **options)

    yield from _on_grey_levels(lambda M: layer(M=M))
    yield Case("NaN", layer(), with_nan())
    yield Case("ties", layer(init="flat", M=INF), integers().float())
    yield Case("strided", layer(groups=2, stride=2, padding_mode="replicate"), grey())
    yield Case("volumes", kind(1, 1, (2, 1, 3), **own), grey(VOLUMES))
    yield Case("multiplicative", layer(law="multiplicative"), grey())
    yield Case("multiplicative above M", layer(law="multiplicative"), too_dark()).refused("above M")
    yield Case("strided above M", layer(groups=2, stride=2), too_dark()).refused("above M")
    if kind is not nn.SMorph:
        yield Case("temperature", layer(temperature=8.0), grey())
        yield Case("gates", layer(learn_support=True), grey())
        yield Case("gates and black pixels", layer(learn_support=True), black_pixels())


@cases_of("nn", _LAYERS)
def _layers(kind: Any) -> Cases:
    return _layer_cases(kind, **_OWN.get(kind.__name__, {}))


@cases_of("nn", "Quantile")
def _learnt_rank(kind: Any) -> Cases:
    yield from _layer_cases(kind, q=0.6, learn_q=True)
    yield Case("the middle", kind(2, 2, 2, 0.5, learn_q=True), grey())


# Off the CPU's kernel it is a central difference, which its docstring bounds.
cases_of("nn", "SMorph", tolerance=5e-3)(_layer_cases)


@cases_of("nn", "Dilation Erosion")
def _summed(kind: Any) -> Cases:
    yield Case("summed", kind(2, 4, 2, merge="sum"), grey())
    yield Case("summed above M", kind(2, 4, 2, merge="sum"), too_dark()).refused("above M")
    yield Case("frozen footprint", kind.from_probe(BOX, channels=2, learnable=False), image())


@cases_of("nn", "DilationTranspose")
def _transposed(kind: Any) -> Cases:
    yield from _on_grey_levels(lambda M: kind(2, 4, 3, 2, 1, M=M))
    yield Case("side by side", kind(2, 2, 2, 2, groups=2), grey())
    yield Case("side by side, NaN", kind(2, 2, 2, 2, groups=2), with_nan())
    yield Case("side by side, warm", kind(2, 2, 2, 2, groups=2, temperature=8.0), grey())


@cases_of("nn", "HBasin HDome", reads_values=True)
def _domes(kind: Any) -> Cases:
    yield from _on_grey_levels(lambda M: kind(2, M=M))
    yield Case("NaN", kind(2), with_nan()).refused("NaN")


@cases_of("nn", "Parabolic")
def _parabolic(kind: Any) -> Cases:
    yield from _on_grey_levels(lambda M: kind(2, "opening", 0.37, M=M))
    yield Case("NaN", kind(2), with_nan()).refused("NaN")


@cases_of("nn", "MaxPlus")
def _dense(kind: Any) -> Cases:
    yield Case("ordinary", kind(6, 3), grey() / 50)
    yield Case("black pixels", kind(6, 3, M=256), black_pixels())
    yield Case("NaN", kind(6, 3), with_nan())
    yield Case("ties", kind(6, 3), integers().float())
    yield Case("integers", kind(6, 3), integers())
    yield Case("temperature", kind(6, 3, temperature=0.5), grey() / 50)
    yield Case("above M", kind(6, 3, M=256), too_dark()).refused("above M")


@cases_of("nn", "Lift")
def _lifting(kind: Any) -> Cases:
    yield from _on_grey_levels(lambda M: kind(2, 2, 3, 4, M=M))
    yield Case("NaN", kind(2, 2, 3, 4), with_nan())
    yield Case("temperature", kind(2, 2, 3, 4, temperature=8.0), grey())


@cases_of("nn", "OrientationPool OrientedDilation OrientedErosion")
def _oriented(kind: Any) -> Cases:
    features = torch.randn(1, 2, 4, 4, 5)
    layer = kind() if kind is nn.OrientationPool else kind(2, 3, 4)
    yield Case("ordinary", layer, features)
    yield Case("ties", layer, features.relu())
    yield Case("NaN", layer, with_value(features, math.nan))
    yield Case("pictures", layer, features[0]).refused("takes")


@cases_of("nn", "FromLIP PictureStatistic ToLIP")
def _helpers(kind: Any) -> Cases:
    if kind is nn.ToLIP:
        yield Case("ordinary", kind(), image())
        yield Case("bytes", kind(), grey().byte())
        yield Case("up to 255", kind(), grey()).refused("[0, 1]")
    elif kind is nn.FromLIP:
        yield Case("black pixels", kind(), black_pixels())
        yield Case("integers", kind(), integers())
    else:
        yield Case("ordinary", kind(torch.nn.Softmax(-1), is_map=True), image())


@cases_of("nn", "anneal_temperature set_temperature")
def _heated(function: Any) -> Cases:
    for layer in (nn.Dilation(2, 2, 3), nn.TopHat(2, 2, 3), nn.MaxPlus(6, 3, M=256)):
        function(layer, 0.9)
        yield Case(type(layer).__name__, layer, grey())
        yield Case(f"{type(layer).__name__} above M", layer, too_dark()).refused("above M")


@cases_of("nn.parametrizations", "oriented_ridge paraboloid turned")
def _parametrized(function: Any) -> Cases:
    rest = [] if function.__name__ == "paraboloid" else [2]
    yield Case("ordinary", function(nn.Dilation(2, 4, 3), *rest), grey())


_PICTURES = (2, 3, 18, 20)


def _on_images(function: Any, *rest: Any) -> Cases:
    yield Case("ordinary", function, image(_PICTURES), *rest)
    yield Case("black pixels", function, with_value(image(_PICTURES), 0), *rest)
    yield Case("16 bits", function, (200 * grey(_PICTURES)).to(torch.uint16), *rest)
    yield Case("up to 255", function, grey(_PICTURES), *rest).refused("[0, 1]")


_LIGHT = "ContrastFront ContrastStem Denoise Deshadow InvariantFront InvariantStem Relight"


@cases_of("light", _LIGHT, tolerance=1e-3)
def _light_modules(kind: Any) -> Cases:
    options: dict[Any, Any] = {
        light.Deshadow: {"radius": 2},
        light.InvariantStem: {"radius": 1, "rates": (1,), "regional": True},
    }
    yield from _on_images(kind(**options.get(kind, {})))
    if kind is light.InvariantStem:
        yield from _on_images(kind(**options[kind], learnable=False))
    if kind is light.Relight:
        region = image(_PICTURES)[:, 0] > 0.2
        yield Case("local", kind(local=True, scale=4), image(_PICTURES), region)


@cases_of("light", "measure_levels", gives_a_map=False, reads_values=True)
@cases_of("light", "noise_level", gives_a_map=False, tolerance=1e-3)
@cases_of("light", "to_density")
def _of_images(function: Any) -> Cases:
    return _on_images(function)


@cases_of("light", "mean_light", gives_a_map=False)
@cases_of("light", "from_density median_light opened_light", tolerance=1e-3)
def _of_densities(function: Any) -> Cases:
    rest = {"median_light": [4], "opened_light": [2]}.get(function.__name__, [])
    yield Case("ordinary", function, image(_PICTURES), *rest)


def _small_net(kind: Any) -> torch.nn.Module:
    arguments: dict[str, Any] = {
        "FineNet": {"pretrained": False},
        "FoundationNet": {"encoder": "test_vit", "pretrained": False, "width": 4},
        "MorphologicalNet": {"widths": (3,), "orientations": 2},
        "OrientedNet": {"channels": (2, 2), "orientations": 4},
        "PretrainedNet": {"pretrained": False},
        "SegmentationNet": {"widths": (4, 4), "radius": 1, "rates": (1,)},
        "UNet": {"in_channels": 3, "widths": (4, 4)},
        "WithFront": {
            "model": models.UNet(3, widths=(4,)),
            "well_lit": image(_PICTURES),
            "normalize": None,
        },
        "WithStem": {"backbone": Sequential(Conv2d(3, 2, 1))},
    }
    return kind(**arguments.get(kind.__name__, {})).eval()


_NETS = "MorphologicalNet OrientedNet SegmentationNet UNet WithFront WithStem"


@cases_of("models", f"{_NETS} FineNet FoundationNet PretrainedNet", convolves=True, tolerance=1e-2)
def _nets(kind: Any) -> Cases:
    net = _small_net(kind)
    yield Case("ordinary", net, image(_PICTURES))
    if kind.__name__ != "UNet":
        yield Case("up to 255", net, grey(_PICTURES)).refused("[0, 1]")
