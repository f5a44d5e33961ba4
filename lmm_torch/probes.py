"""Probes, which other libraries call structuring elements.

A probe is a float32 tensor of grey levels with 1 to 3 axes, and ``-inf`` outside its support. A
bool tensor is a flat footprint. Every shape here is centred on the default origin, ``size // 2``.
``device`` is as in ``torch.ones``: build a probe where its images are, or each call copies it.
Boxes, discs, diamonds and lines are drawn there, so they may be made inside a CUDA graph.
Round shapes have ``dims`` axes of length ``2 floor(radius) + 1``.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.types import Device

from . import lip
from ._checks import check_points, check_tensor, integer, kernel_shape, per_axis
from ._conditions import as_probe, known_heights
from ._operands import float_dtypes, round_half_away, spacings_of
from ._public import plain, public

__all__ = [
    "ball",
    "box",
    "diamond",
    "disc",
    "ellipsoid",
    "from_image",
    "gaussian",
    "gaussian_with_ring",
    "heights",
    "hemisphere",
    "line",
    "negate",
    "paraboloid",
    "reflect",
    "ring",
    "vessel",
]


def _offsets(
    radius: float,
    dims: int,
    name: str = "radius",
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> list[Tensor]:
    """The offsets from the centre along each axis, shaped to broadcast with each other."""
    if dims not in (1, 2, 3):
        raise ValueError(f"dims must be 1, 2 or 3, got {dims!r}")
    if not 0 <= radius < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {radius!r}")
    check_points((2 * int(radius) + 1) ** dims, name)
    axis = torch.arange(-int(radius), int(radius) + 1, dtype=dtype, device=device)
    return [axis.view(-1, *[1] * later) for later in reversed(range(dims))]


def _squared_distance(radius: float, dims: int, name: str = "radius") -> Tensor:
    return functools.reduce(torch.add, (offset**2 for offset in _offsets(radius, dims, name)))


def _placed(b: Tensor, device: Device) -> Tensor:
    """Shapes are drawn on the CPU, since not every device has float64."""
    device = torch.empty(0, device=device).device
    b = known_heights(b) if b.is_floating_point() else b
    return b.to(device, non_blocking=device.type == "cuda")


def _heights(support: Tensor, heights: Tensor | float, device: Device) -> Tensor:
    heights = torch.as_tensor(heights, device="cpu")
    return _placed(torch.where(support, heights, -math.inf).float(), device)


def box(size: int | Sequence[int], *, device: Device = None) -> Tensor:
    """A bool box of shape ``size``; an int gives a square.

    Args:
        size: an int, or one for each of 1 to 3 axes.
        device: where to put it.

    Returns:
        A bool tensor of that size, all true.

    Raises:
        ValueError: if a side is below 1, or there are more than 3 axes or ``2**26`` points.

    Examples:
        >>> probes.box((1, 3))
        tensor([[True, True, True]])
    """
    return torch.ones(kernel_shape(size, "size"), dtype=torch.bool, device=device)


def disc(radius: float, dims: int = 2, *, device: Device = None) -> Tensor:
    """The points within ``radius`` of the centre, as a bool tensor with ``dims`` axes.

    Args:
        radius: of the support, in pixels.
        dims: its number of axes, 1 to 3.
        device: where to put it.

    Returns:
        A bool footprint with odd sides, about its centre.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.disc(2).sum(1).tolist()
        [1, 3, 5, 3, 1]
    """
    offsets = _offsets(radius, dims, device=device, dtype=torch.int64)
    squares = functools.reduce(torch.add, (offset * offset for offset in offsets))
    return squares <= math.floor(radius**2)


def ball(radius: float, *, device: Device = None) -> Tensor:
    """``disc`` with three axes.

    Args:
        radius: of the support, in pixels.
        device: where to put it.

    Returns:
        A bool footprint with odd sides, about its centre.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.ball(1).sum((1, 2)).tolist()
        [1, 5, 1]
    """
    return disc(radius, 3, device=device)


def ellipsoid(radius: float, spacing: Sequence[float], *, device: Device = None) -> Tensor:
    """A disc or a ball in real units, on pixels whose sides differ, as a bool tensor.

    Args:
        radius: in the unit of ``spacing``.
        spacing: the size of a pixel along each of 1 to 3 axes.
        device: where to put it.

    Returns:
        A bool footprint with odd sides, about its centre.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.ellipsoid(2, (2, 1)).sum(1).tolist()
        [1, 5, 1]
    """
    if isinstance(spacing, (int, float)):
        raise ValueError(f"spacing must hold a number for each axis, got {spacing!r}")
    (steps,) = spacings_of(torch.empty(2, 2, 2, device="cpu"), spacing, None)
    # A point at just that distance counts, however the two are rounded.
    radius *= 1 + 1e-6
    squares = [(_offsets(radius / step, 1)[0] * step) ** 2 for step in steps]
    check_points(math.prod(map(len, squares)), "radius")
    total = functools.reduce(torch.add, torch.meshgrid(*squares, indexing="ij"))
    return _placed(total <= radius**2, device)


def diamond(radius: int, dims: int = 2, *, device: Device = None) -> Tensor:
    """The points within a city-block distance, as a bool tensor with ``dims`` axes.

    Args:
        radius: of the support, in pixels.
        dims: its number of axes, 1 to 3.
        device: where to put it.

    Returns:
        A bool footprint with odd sides, about its centre.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.diamond(3).sum(1).tolist()
        [1, 3, 5, 7, 5, 3, 1]
    """
    offsets = _offsets(radius, dims, device=device, dtype=torch.int64)
    return functools.reduce(torch.add, (offset.abs() for offset in offsets)) <= math.floor(radius)


def _on_segment(columns: Tensor, rows: Tensor, x: int, y: int) -> Tensor:
    """Which of a grid's points lie on the digital line from the origin to ``(x, y)``.

    It has one point for each step along its longer axis, and halves round away from zero.
    """
    if abs(y) > abs(x):
        return _on_segment(rows, columns, y, x)
    steps = columns if x >= 0 else -columns
    aside = (2 * abs(y) * steps + abs(x)) // max(2 * abs(x), 1)
    return (steps >= 0) & (steps <= abs(x)) & (rows == (aside if y >= 0 else -aside))


def line(length: int, angle: float = 0.0, *, device: Device = None) -> Tensor:
    """A bool 2-D digital segment through the centre, ``length`` pixels from end to end.

    ``angle`` is in degrees, from the column axis towards the row axis: clockwise on a screen.
    Both sides of the result are odd, and an even ``length`` has one more point behind the centre.

    Args:
        length: in pixels.
        angle: in degrees.
        device: where to put it.

    Returns:
        A bool footprint ``(rows, columns)``.

    Raises:
        ValueError: if ``length`` is below 1 or too large.

    Examples:
        >>> probes.line(3, 45).int().tolist()
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    """
    cos = math.cos(math.radians(angle))
    sin = math.sin(math.radians(angle))
    behind = integer(length, "length", 1) // 2
    ahead = (length - 1) // 2
    x = round_half_away(behind * cos)
    y = round_half_away(behind * sin)
    check_points((2 * abs(x) + 1) * (2 * abs(y) + 1), "length")
    rows = torch.arange(-abs(y), abs(y) + 1, device=device)[:, None]
    columns = torch.arange(-abs(x), abs(x) + 1, device=device)
    end = (round_half_away(ahead * cos), round_half_away(ahead * sin))
    return _on_segment(columns, rows, -x, -y) | _on_segment(columns, rows, *end)


def hemisphere(radius: float, base: float = 0.0, dims: int = 2, *, device: Device = None) -> Tensor:
    """``base + sqrt(radius**2 - |x|**2)`` on a disc with ``dims`` axes.

    Args:
        radius: of the support, in pixels.
        base: the height of its rim.
        dims: its number of axes, 1 to 3.
        device: where to put it.

    Returns:
        Heights with ``dims`` odd sides, and ``-inf`` outside the support.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.hemisphere(1, 10, dims=1)
        tensor([10., 11., 10.])
    """
    left = -_squared_distance(radius, dims) + radius**2
    return _heights(left >= 0, base + left.sqrt(), device)


def paraboloid(
    radius: float, curvature: float = 1.0, top: float = 0.0, dims: int = 2, *, device: Device = None
) -> Tensor:
    """``top - curvature * |x|**2`` on a disc with ``dims`` axes.

    Args:
        radius: of the support, in pixels.
        curvature: the drop at one pixel from the centre.
        top: the height at the centre.
        dims: its number of axes, 1 to 3.
        device: where to put it.

    Returns:
        Heights with ``dims`` odd sides, and ``-inf`` outside the support.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.paraboloid(2, dims=1)
        tensor([-4., -1.,  0., -1., -4.])
    """
    squared = _squared_distance(radius, dims)
    return _heights(squared <= radius**2, top - curvature * squared, device)


def gaussian(
    sigma: float,
    amplitude: float = 1.0,
    base: float = 0.0,
    radius: float | None = None,
    dims: int = 2,
    *,
    device: Device = None,
) -> Tensor:
    """``base + amplitude * exp(-|x|**2 / (2 sigma**2))`` on a disc with ``dims`` axes.

    ``radius`` defaults to three sigmas.

    Args:
        sigma: in pixels.
        amplitude: its height above the base.
        base: the height that it falls to.
        radius: of the support, in pixels.
        dims: its number of axes, 1 to 3.
        device: where to put it.

    Returns:
        Heights with ``dims`` odd sides, and ``-inf`` outside the support.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.gaussian(1, 100, radius=1, dims=1).round()
        tensor([ 61., 100.,  61.])
    """
    if not 0 < sigma < math.inf:
        raise ValueError(f"sigma must be a positive number, got {sigma!r}")
    radius = 3 * sigma if radius is None else radius
    squared = _squared_distance(radius, dims)
    return _heights(
        squared <= radius**2, base + amplitude * (-squared / (2 * sigma**2)).exp(), device
    )


def ring(
    inner: float, outer: float, height: float = 0.0, dims: int = 2, *, device: Device = None
) -> Tensor:
    """``height`` where ``inner <= |x| <= outer``, with ``dims`` axes; in 1-D, two stretches.

    Args:
        inner: its inner radius.
        outer: its outer radius.
        height: in grey levels.
        dims: its number of axes, 1 to 3.
        device: where to put it.

    Returns:
        Heights with ``dims`` odd sides, and ``-inf`` outside the support.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.ring(2, 2, 7, dims=1)
        tensor([7., -inf, -inf, -inf, 7.])
    """
    squared = _squared_distance(outer, dims, "outer")
    support = (squared >= inner**2) & (squared <= outer**2)
    if inner < 0 or not support.any():
        raise ValueError(
            f"inner and outer must be radii that enclose a pixel, got {inner}, {outer}"
        )
    return _heights(support, height, device)


def gaussian_with_ring(
    sigma: float,
    inner: float,
    outer: float,
    amplitude: float = 1.0,
    base: float = 0.0,
    dims: int = 2,
    *,
    device: Device = None,
) -> Tensor:
    """A ``gaussian`` inside a ``ring`` at its base, with the ring's shape.

    With the ring alone it makes the pair for ``opening_difference``.

    Source: section 3.3 of Noyel, arXiv:2309.02007.

    Args:
        sigma: of the Gaussian, in pixels.
        inner: the ring's inner radius.
        outer: its outer radius.
        amplitude: the Gaussian's height above the base.
        base: the height of the ring.
        dims: its number of axes, 1 to 3.
        device: where to put it.

    Returns:
        Heights with ``dims`` odd sides, and ``-inf`` outside the support.

    Raises:
        ValueError: if a size is negative or not finite, or the probe would have more than ``2**26``
            points.

    Examples:
        >>> probes.gaussian_with_ring(0.3, 2, 2, 9, dims=1)
        tensor([0., -inf, 9., -inf, 0.])
    """
    rim = ring(inner, outer, base, dims, device="cpu")
    bump = gaussian(sigma, amplitude, base, outer, dims, device="cpu")
    inside = _squared_distance(outer, dims) <= (3 * sigma) ** 2
    return _placed(torch.where(inside & rim.isinf(), bump, rim), device)


def vessel(
    width: int,
    angle: float = 0.0,
    length: int | None = None,
    centre: float = 225.0,
    sides: float = 215.0,
    *,
    device: Device = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The left, central and right segments of a vessel probe, for ``bump_detector``.

    The central segment starts at the origin and heads along ``angle``, as in ``line``. The others
    run beside it, ``width`` pixels apart in all. ``length`` defaults to an odd number near ``0.75
    width``. The three are squares of one size, whatever the angle, so that they stack into a bank.

    Source: section 4.2 of Noyel, arXiv:2309.02007.

    Args:
        width: from side to side, at least 3.
        angle: in degrees.
        length: of each segment.
        centre: the height of the central segment.
        sides: that of the others.
        device: where to put it.

    Returns:
        Three squares of heights, with ``-inf`` outside their supports.

    Raises:
        ValueError: if ``width`` is below 3, or ``length`` is below 1.

    Examples:
        >>> [int(part.isfinite().sum()) for part in probes.vessel(7, length=4)]
        [4, 4, 4]
    """
    gap = (integer(width, "width", 3) + 1) // 2 - 1
    length = (
        2 * (round_half_away(0.75 * width) // 2) + 1
        if length is None
        else integer(length, "length", 1)
    )
    cos = math.cos(math.radians(angle))
    sin = math.sin(math.radians(angle))
    check_points(4 * (length**2 + gap**2), "width or length")
    end = (round_half_away((length - 1) * cos), round_half_away((length - 1) * sin))
    dx = round_half_away(gap * sin)
    dy = round_half_away(-gap * cos)
    half = math.ceil(math.hypot(length - 1, gap)) + 1
    offsets = torch.arange(-half, half + 1, device="cpu")

    def moved(way: int, height: float) -> Tensor:
        support = _on_segment(offsets - way * dx, offsets[:, None] - way * dy, *end)
        return _heights(support, height, device)

    return moved(1, sides), moved(0, centre), moved(-1, sides)


def heights(b: Tensor) -> Tensor:
    """A copy of ``b`` whose ones and zeros are heights. Unmarked, they might mean a footprint.

    Args:
        b: a probe or a bank.

    Returns:
        Floats of the same shape.

    Raises:
        TypeError: if ``b`` is no tensor.

    Examples:
        >>> F.dilation(torch.tensor([0.0, 9, 0]), probes.heights(torch.eye(3)[1]), M=math.inf)
        tensor([ 9., 10.,  9.])
    """
    check_tensor(b, "b")
    return known_heights(plain(b).to(float_dtypes(b)[0], copy=True), in_graphs=True)


@public(reads_values=True, gives_a_map=False)
def from_image(f: Tensor, mask: Tensor) -> Tensor:
    """Cut the grey levels of ``f`` under ``mask``, both of one shape with 1 to 3 axes.

    The result has the shape of the mask's bounding box, whose centre is then the origin.

    Args:
        f: grey levels.
        mask: true on the points to keep.

    Returns:
        Heights, with ``-inf`` outside the mask.

    Raises:
        ValueError: if the shapes differ, or the mask is empty.

    Examples:
        >>> probes.from_image(torch.arange(5.0), torch.tensor([0, 1, 0, 1, 0]).bool())
        tensor([1., -inf, 3.])
    """
    check_tensor(f, "f")
    check_tensor(mask, "mask")
    if f.shape != mask.shape or not 1 <= f.dim() <= 3:
        raise ValueError(
            f"f and mask must share a shape of 1 to 3 axes, got {tuple(f.shape)} "
            f"and {tuple(mask.shape)}"
        )
    points = mask.nonzero()
    if not len(points):
        raise ValueError("mask must select at least one point")
    bounds = tuple(slice(int(axis.min()), int(axis.max()) + 1) for axis in points.T)
    inside = mask[bounds].bool().to(f.device)
    return known_heights(torch.where(inside, f[bounds].to(float_dtypes(f)[0]), -math.inf))


def reflect(
    b: Tensor, dims: int | None = None, origin: int | Sequence[int] | None = None
) -> Tensor:
    """``b(-h)``, over the last ``dims`` axes, by default all of them.

    The result is for the default origin. Where that calls for it, as along an even axis, it is
    longer than ``b``, with the added points outside the support.

    Args:
        b: a probe, a footprint or a bank.
        dims: how many of its last axes are spatial.
        origin: the index in ``b`` of offset 0; by default its centre.

    Returns:
        A probe of the same kind.

    Raises:
        ValueError: if ``dims`` or ``origin`` does not fit ``b``.

    Examples:
        >>> probes.reflect(torch.tensor([1.0, 2, 3]))
        tensor([3., 2., 1.])
    """
    b = as_probe(b, "b")
    dims = b.dim() if dims is None else dims
    if not 1 <= dims <= min(b.dim(), 3):
        raise ValueError(f"dims must be 1 to 3 axes of b, got {dims} for shape {tuple(b.shape)}")
    sizes = b.shape[-dims:]
    centre = [n // 2 for n in sizes] if origin is None else per_axis(origin, "origin", dims, 0)
    margins = []
    for size, at in zip(reversed(sizes), reversed(centre), strict=True):
        excess = at - (size - 1 - at)
        margins += [max(excess, 0), max(-excess, 0)]
    flipped = b.flip(tuple(range(-dims, 0)))
    if b.dtype == torch.bool:
        return torch.nn.functional.pad(flipped, margins)
    levels = flipped.to(float_dtypes(b)[0])
    return known_heights(torch.nn.functional.pad(levels, margins, value=-math.inf))


def negate(b: Tensor, M: float = 256) -> Tensor:
    """The LIP opposite of each height, keeping the support and the shape of ``b``.

    Args:
        b: a probe, a footprint or a bank.
        M: the level of black.

    Returns:
        Heights of the shape of ``b``.

    Raises:
        ValueError: if a height is above ``M``.

    Examples:
        >>> probes.negate(torch.tensor([128.0, -math.inf]))
        tensor([-256.,  -inf])
    """
    b = as_probe(b, "b")
    if b.dtype == torch.bool:
        return b.clone()
    return known_heights(lip.negate(b, M).masked_fill(b == -math.inf, -math.inf))
