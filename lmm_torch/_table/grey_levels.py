"""The cases of ``lip``, ``probes`` and the functions on grey levels."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from .. import probes
from .entries import Case, cases_of
from .inputs import (
    BOX,
    SHAPE,
    VOLUMES,
    black_pixels,
    grey,
    image,
    integers,
    mask,
    probe,
    too_dark,
    with_nan,
    with_value,
)

INF = math.inf
Cases = Iterator[Case]


@cases_of("lip", "add subtract scale negate transmittance xi")
def _arithmetic(function: Any) -> Cases:
    rest: Any = {"add": [grey()], "subtract": [grey()], "scale": [1.5]}.get(function.__name__, [])
    yield Case("ordinary", function, grey(), *rest)
    yield Case("classical", function, grey(), *rest, M=INF)
    yield Case("black pixels", function, black_pixels(), *rest)
    yield Case("NaN", function, with_nan(), *rest)
    yield Case("integers", function, integers(), *rest)
    yield Case("above M", function, too_dark(), *rest).refused("above M")


@cases_of("lip", "xi_inverse luminance to_image")
def _conversions(function: Any) -> Cases:
    yield Case("ordinary", function, grey((2, 3, 4, 5)))
    yield Case("integers", function, integers((2, 3, 4, 5)))
    if function.__name__ == "to_image":
        yield Case("floats", function, black_pixels(), torch.float32)
        yield Case("NaN as bytes", function, with_nan()).refused("NaN")


@cases_of("lip", "from_image")
def _from_image(function: Any) -> Cases:
    yield Case("ordinary", function, image())
    yield Case("overshoot", function, with_value(image(), 1.1))
    yield Case("bytes", function, grey().byte())
    yield Case("16 bits", function, (200 * grey()).to(torch.uint16))
    yield Case("up to 255", function, grey()).refused("[0, 1]")


_SHAPES: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(["ball", "box", "diamond", "disc", "hemisphere", "paraboloid"], (2,)),
    "ellipsoid": (2, (0.7, 1.3)),
    "gaussian": (1,),
    "gaussian_with_ring": (1, 3, 4),
    "line": (5, 30),
    "ring": (1, 2),
    "vessel": (5, 30),
}


@cases_of("probes", " ".join(_SHAPES), gives_a_map=False, reads_values=True)
def _shapes(function: Any) -> Cases:
    size, *rest = _SHAPES[function.__name__]

    def beside(like: torch.Tensor, size: float) -> Any:
        return function(size, *rest, device=like.device)

    yield Case("ordinary", beside, BOX, size)
    yield Case("negative", beside, BOX, -size).refused("must be")


@cases_of("probes", "heights negate reflect", gives_a_map=False)
def _changed_probes(function: Any) -> Cases:
    yield Case("heights", function, probe())
    yield Case("integers", function, integers((2, 3)))
    if function.__name__ != "heights":
        yield Case("footprint", function, probe().isfinite())
        yield Case("float ones", function, torch.ones(3, 3)).refused("ones and zeros")


@cases_of("probes", "from_image", gives_a_map=False, reads_values=True)
def _cut_probes(function: Any) -> Cases:
    yield Case("ordinary", function, grey((5, 6)), grey((5, 6)) > 150)
    yield Case("no point", function, grey((5, 6)), grey((5, 6)) < 0).refused("at least one")


_SELECTING = "dilation erosion rank_max rank_min quantile median opening closing"
_SELECTING += " upper_bound_map lower_bound_map alternating_sequential_filter"
_RESIDUES = "gradient top_hat bottom_hat laplacian asplund_distance"
_RESIDUES += " opening_difference bump_detector"


def _operands(name: str, b: torch.Tensor) -> list[Any]:
    """All that follows the image."""
    # Equal terms of two probes would tie, and rounding would then decide.
    is_drawn = b.is_floating_point() and b.isinf().any()
    mirrored = b.flip(-1) * 1.1 if is_drawn else b
    third = b.flip(-2) * 0.9 if is_drawn else b
    special: dict[str, list[Any]] = {
        "alternating_sequential_filter": [[b, mirrored]],
        "asplund_distance": [b, 0.7],
        "bump_detector": [b, mirrored, third],
        "opening_difference": [b, mirrored],
        "quantile": [b, 0.3],
        "rank_max": [b, 2],
        "rank_min": [b, 2],
        "smooth_morphology": [b, 0.02],
    }
    return special.get(name, [b])


def _invalid_operands(function: Any, **options: Any) -> Cases:
    def case(label: str, f: torch.Tensor, b: torch.Tensor) -> Case:
        return Case(label, function, f, *_operands(function.__name__, b), **options)

    yield case("above M", too_dark(), probe()).refused("above M")
    yield case("above M, flat", too_dark(), BOX).refused("above M")
    yield case("probe above M", grey(), probe() + 300).refused("above M")
    yield case("an image", image(), probe()).refused("floats in [0, 1]")
    yield case("bytes", grey().byte(), probe()).refused("uint8")
    yield case("float ones", grey(), torch.ones(3, 3)).refused("ones and zeros")
    yield case("no support", grey(), ~BOX).refused("empty support")


@cases_of("functional", f"{_SELECTING} {_RESIDUES}")
def _sliding(function: Any) -> Cases:
    def case(label: str, f: torch.Tensor, b: torch.Tensor, **options: Any) -> Case:
        return Case(label, function, f, *_operands(function.__name__, b), **options)

    yield case("ordinary", grey(), probe())
    yield case("classical volumes", grey(VOLUMES) - 99, probe((2, 1, 3)), M=INF)
    yield case("bank", grey(), probe((4, 1, 2, 3)), groups=2, stride=2, padding_mode="reflect")
    yield case("black pixels", black_pixels(), probe())
    yield case("NaN", with_nan(), probe())
    yield case("ties", integers().float(), BOX)
    yield case("temperature", grey(), probe(), temperature=8.0)
    yield case("multiplicative", grey(), 1 + probe().abs().clamp(max=9) / 9, law="multiplicative")
    yield case("integers", integers(), BOX.long(), M=256)
    yield case("masks", mask(), BOX, M=INF)
    yield from _invalid_operands(function)
    yield case("negative", -grey(), BOX, law="multiplicative", temperature=1).refused("at least 0")
    yield case("lost digits", integers() * 2**24 + 1, BOX, M=INF).refused("lose digits")
    if function.__name__.startswith("rank"):
        yield Case("too high a rank", function, grey(), probe(), 6).refused("k must be")


@cases_of("functional", _SELECTING)
def _exact_integers(function: Any) -> Cases:
    def case(label: str, f: torch.Tensor, b: torch.Tensor = BOX, **options: Any) -> Case:
        return Case(label, function, f, *_operands(function.__name__, b), **options)

    yield case("bytes", grey().byte(), dtype=torch.uint8)
    yield case("wide integers", integers() * 2**55 + integers(), M=INF, dtype=torch.int64)
    yield case("integers above M", 9 * integers(), dtype=torch.int64).refused("above M")
    yield case("too narrow", 9 * integers(), M=INF, dtype=torch.uint8).refused("cannot")
    yield case("mask with no support", mask(), ~BOX).refused("empty support")


# Off the CPU's kernel it is a central difference, which its docstring bounds.
@cases_of("functional", "smooth_morphology", tolerance=2e-3)
def _smooth(function: Any) -> Cases:
    yield Case("ordinary", function, grey(), probe(), 0.02)
    yield Case("bank", function, grey(), probe((4, 1, 2, 3)), torch.randn(4) / 50, groups=2)
    yield Case("NaN", function, with_nan(), probe(), 0.02)
    yield Case("integers", function, integers(), BOX, -0.02, M=256)
    yield from _invalid_operands(function)
    yield Case("black pixels", function, black_pixels(), probe(), 0.02)


@cases_of("functional", "multiplicative_asplund_distance")
def _ratios(function: Any) -> Cases:
    b = 10 + 40 * torch.rand(2, 3)
    yield Case("ordinary", function, grey(), b)
    yield Case("black pixels", function, black_pixels(), b)
    yield Case("NaN", function, with_nan(), b)
    yield Case("integers", function, integers(), BOX, M=256)
    yield Case("negative", function, with_value(grey(), -3), b).refused("at least 0")
    yield Case("negative probe", function, grey(), -b).refused("strictly between")
    yield Case("above M", function, too_dark(), b).refused("above M")


@cases_of("functional", "asplund_metric", gives_a_map=False)
def _metric(function: Any) -> Cases:
    yield Case("ordinary", function, grey(), grey(), dim=(2, 3))
    yield Case("black pixels", function, black_pixels(), grey())
    yield Case("NaN", function, with_nan(), grey())
    yield Case("integers", function, integers(), integers(), M=256)
    yield Case("above M", function, too_dark(), grey()).refused("above M")
    yield Case("an image", function, image(), image()).refused("floats in [0, 1]")


@cases_of("functional", "parabolic_dilation parabolic_erosion parabolic_opening parabolic_closing")
def _parabolic(function: Any) -> Cases:
    yield Case("ordinary", function, grey(), torch.tensor([0.3, 0.7]).view(2, 1, 1))
    yield Case("classical volumes", function, grey(VOLUMES), 0.4, M=INF)
    yield Case("black pixels", function, black_pixels(), 0.3)
    yield Case("integers", function, integers(), 0.37, M=256)
    yield Case("NaN", function, with_nan(), 0.3).refused("NaN")
    yield Case("above M", function, too_dark(), 0.3).refused("above M")
    yield Case("an image", function, image(), 0.3).refused("floats in [0, 1]")
    yield Case("negative width", function, grey(), torch.tensor(-0.3)).refused("width")


@cases_of("functional", "path_opening path_closing")
def _paths(function: Any) -> Cases:
    yield Case("ordinary", function, grey(), 2)
    yield Case("ties", function, integers().float(), 2)
    yield Case("NaN", function, with_nan(), 2)
    yield Case("integers", function, integers(), 2)
    yield Case("masks", function, mask(), 3)
    yield Case("too long", function, grey(), 99).refused("no path")


def _reconstructions(function: Any, **options: Any) -> Cases:
    def case(label: str, f: torch.Tensor, **more: Any) -> Case:
        if function.__name__ != "reconstruction":
            return Case(label, function, f, BOX, **options, **more)
        return Case(label, function, f * (torch.rand(f.shape) < 0.1), f, **options, **more)

    yield case("ordinary", grey())
    yield case("black pixels", black_pixels())
    yield case("ties", integers().float())
    yield case("integers", integers(), dtype=torch.int64)
    yield case("masks", mask())
    yield case("NaN", with_nan()).refused("NaN")


_RECONSTRUCTIONS = "reconstruction opening_by_reconstruction closing_by_reconstruction"
cases_of("functional", _RECONSTRUCTIONS, reads_values=True)(_reconstructions)


@cases_of("functional", _RECONSTRUCTIONS)
def _fixed_steps(function: Any) -> Cases:
    return _reconstructions(function, iterations=2)


@cases_of("functional", "h_dome h_basin h_maxima h_minima", reads_values=True)
def _domes(function: Any) -> Cases:
    yield Case("ordinary", function, grey(), 30)
    yield Case("black pixels", function, black_pixels(), 30)
    yield Case("integers", function, integers(), 20, M=INF)
    yield Case("NaN", function, with_nan(), 30).refused("NaN")
    yield Case("above M", function, too_dark(), 30).refused("above M")
    yield Case("an image", function, image(), 0.1).refused("floats in [0, 1]")
    yield Case("negative h", function, grey(), -3).refused("h must")


_BY_COMPONENTS = "area_opening area_closing fill_holes regional_maxima regional_minima"


@cases_of("functional", _BY_COMPONENTS, reads_values=True)
def _connected(function: Any) -> Cases:
    rest = [3] if function.__name__.startswith("area") else []
    options = {"grey": True} if function.__name__ == "fill_holes" else {}
    yield Case("ordinary", function, grey(), *rest)
    yield Case("masks", function, mask(), *rest, probes.diamond(1))
    yield Case("volumes", function, mask((2, 1, 5, 6, 7)), *rest)
    yield Case("integers", function, integers(), *rest, **options)
    yield Case("NaN", function, with_nan(), *rest).refused("NaN")
    yield Case("volumes or channels", function, mask(VOLUMES)[:, 0], *rest).refused("pass dims")


@cases_of("functional", "watershed", reads_values=True)
def _watershed(function: Any) -> Cases:
    markers = torch.randint(1, 9, SHAPE) * (torch.rand(SHAPE) < 0.1)
    yield Case("ordinary", function, grey(), markers, grey() > 30)
    yield Case("integers", function, integers(), markers)
    yield Case("NaN", function, with_nan(), markers).refused("NaN")
    yield Case("negative markers", function, grey(), -markers).refused("negative")


@cases_of("functional", "geodesic_distance", reads_values=True)
def _geodesic(function: Any) -> Cases:
    seeds = torch.rand(SHAPE) < 0.1
    yield Case("ordinary", function, grey(), seeds, (0.7, 1.3))
    yield Case("black pixels", function, black_pixels(), seeds, weight=0)
    yield Case("integers", function, integers(), seeds, M=256)
    yield Case("NaN", function, with_nan(), seeds).refused("NaN")
    yield Case("above M", function, too_dark(), seeds).refused("above M")
    yield Case("an image", function, image(), seeds).refused("floats in [0, 1]")
