"""Arithmetic of the Logarithmic Image Processing (LIP) model.

Grey levels lie in ``[-inf, M]``: 0 is white and ``M`` is black. ``M=math.inf`` gives ordinary
arithmetic. Functions work element by element on tensors or numbers of any shapes that broadcast.
Integers become float32, and 16-bit floats are computed in float32. Infinite values pass no
gradient.
"""

import math

import torch
from torch import Tensor

from ._checks import check_bound, check_tensor
from ._conditions import in_unit_range, required
from ._kernels import isomorphism
from ._operands import LUMINANCE_WEIGHTS, as_tensor, float_dtypes, grey_operands
from ._public import public

__all__ = [
    "add",
    "from_image",
    "luminance",
    "negate",
    "scale",
    "subtract",
    "to_image",
    "transmittance",
    "xi",
    "xi_inverse",
]

_WHITE = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}


@public()
def transmittance(f: Tensor | float, M: float = 256) -> Tensor:
    """``1 - f/M``, the fraction of light that a grey level lets through.

    Source: equation 5 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, a tensor or a number.
        M: the level of black.

    Returns:
        Floats of the shape of ``f``.

    Raises:
        ValueError: if a grey level is above ``M``, or ``M`` is not positive.

    Examples:
        >>> lip.transmittance(192)
        tensor(0.2500)
    """
    dtype, grey = grey_operands(M, f=f)
    return (torch.ones_like(grey) if M == math.inf else (M - grey) / M).to(dtype)


@public()
def xi(f: Tensor | float, M: float = 256) -> Tensor:
    """``-M log(1 - f/M)``, which turns LIP sums into ordinary sums.

    Source: section 2.3 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, a tensor or a number.
        M: the level of black.

    Returns:
        Floats of the shape of ``f``.

    Raises:
        ValueError: if a grey level is above ``M``, or ``M`` is not positive.

    Examples:
        >>> lip.xi(192) / lip.xi(128)
        tensor(2.)
    """
    dtype, grey = grey_operands(M, f=f)
    return isomorphism.xi(grey, M, precise=True).to(dtype)


@public()
def xi_inverse(u: Tensor | float, M: float = 256) -> Tensor:
    """``M (1 - exp(-u/M))``, from xi-space back to grey levels.

    Source: section 2.3 of Noyel, arXiv:2309.02007.

    Args:
        u: values in xi-space, a tensor or a number.
        M: the level of black.

    Returns:
        Grey levels of the shape of ``u``.

    Raises:
        ValueError: if ``M`` is not positive.

    Examples:
        >>> lip.xi_inverse(2 * lip.xi(128)).round()
        tensor(192.)
    """
    check_bound(M)
    dtype, value = grey_operands(math.inf, u=u)
    return isomorphism.xi_inverse(value, M, precise=True).to(dtype)


@public()
def add(f: Tensor | float, g: Tensor | float, M: float = 256) -> Tensor:
    """``f + g - f g / M``: two filters stacked, or a change of exposure by ``g``.

    ``-inf`` absorbs everything, and ``M`` everything else.

    Source: equation 6 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, a tensor or a number.
        g: the same.
        M: the level of black.

    Returns:
        Grey levels of the broadcast shape.

    Raises:
        ValueError: if a grey level is above ``M``, or ``M`` is not positive.

    Examples:
        >>> lip.add(128, 128)  # Half of half the light.
        tensor(192.)
    """
    dtype, first, second = grey_operands(M, f=f, g=g)
    lowest = (first == -math.inf) | (second == -math.inf)
    black = (first == M) | (second == M)
    first = torch.where(lowest, 0, first)
    second = torch.where(lowest, 0, second)
    if M == math.inf:
        return torch.where(lowest, -math.inf, first + second).to(dtype)
    total = torch.where(black, M, (first + second - first * second / M).clamp(max=M))
    return torch.where(lowest, -math.inf, total).to(dtype)


@public()
def subtract(f: Tensor | float, g: Tensor | float, M: float = 256) -> Tensor:
    """``(f - g) / (1 - g/M)``, which undoes ``add``.

    It is ``M`` where ``f = M`` or ``g = -inf``, else ``-inf`` where ``f = -inf`` or ``g = M``.

    Source: equation 8 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, a tensor or a number.
        g: the same.
        M: the level of black.

    Returns:
        Grey levels of the broadcast shape.

    Raises:
        ValueError: if a grey level is above ``M``, or ``M`` is not positive.

    Examples:
        >>> lip.subtract(192, 128)
        tensor(128.)
    """
    dtype, first, second = grey_operands(M, f=f, g=g)
    black = (first == M) | (second == -math.inf)
    lowest = (first == -math.inf) | (second == M)
    first = torch.where(black | lowest, 0, first)
    second = torch.where(black | lowest, 0, second)
    difference = first - second
    if M != math.inf:
        difference = (difference / ((M - second) / M)).clamp(max=M)
    return torch.where(black, M, torch.where(lowest, -math.inf, difference)).to(dtype)


@public()
def negate(f: Tensor | float, M: float = 256) -> Tensor:
    """``-f / (1 - f/M)``, the opposite for ``add``; swaps ``M`` and ``-inf``.

    Source: equation 7 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, a tensor or a number.
        M: the level of black.

    Returns:
        Grey levels of the shape of ``f``.

    Raises:
        ValueError: if a grey level is above ``M``, or ``M`` is not positive.

    Examples:
        >>> lip.negate(128)  # Twice the light.
        tensor(-256.)
    """
    return subtract(0, f, M)


@public()
def scale(f: Tensor | float, factor: Tensor | float, M: float = 256) -> Tensor:
    """``M - M (1 - f/M)**factor``: a filter ``factor`` times as thick.

    Source: section 2.2 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels, a tensor or a number.
        factor: a tensor or a number.
        M: the level of black.

    Returns:
        Grey levels of the broadcast shape.

    Raises:
        ValueError: if a grey level is above ``M``, or ``M`` is not positive.

    Examples:
        >>> lip.scale(128, 3).round()
        tensor(224.)
    """
    _, grey = grey_operands(M, f=f)
    dtype, working = float_dtypes(f, factor)
    u = isomorphism.xi(grey.to(working), M, precise=True)
    times = as_tensor(factor, working)
    infinite = u.isinf()
    limit = torch.where(times == 0, 0, u * times).detach()
    scaled = torch.where(infinite, limit, u.masked_fill(infinite, 0) * times)
    return isomorphism.xi_inverse(scaled, M, precise=True).to(dtype)


@public()
def luminance(image: Tensor, dim: int = -3, keepdim: bool = False) -> Tensor:
    """``0.299 R + 0.587 G + 0.114 B``, in the units of ``image``: intensities or grey levels.

    Integers give float32, so call ``from_image`` first.

    Source: the weights of ITU-R BT.601.

    Args:
        image: ``(..., 3, H, W)``.
        dim: the colour axis.
        keepdim: keep that axis, with a length of 1.

    Returns:
        ``(..., H, W)``, or ``(..., 1, H, W)`` with ``keepdim``.

    Raises:
        ValueError: if that axis does not have 3 channels.

    Examples:
        >>> lip.luminance(torch.tensor([100.0, 0, 0]).view(3, 1, 1))
        tensor([[29.9000]])
    """
    check_tensor(image, "image")
    if not -image.dim() <= dim < image.dim() or image.shape[dim] != 3:
        raise ValueError(f"image must have 3 channels on dim {dim}, got shape {tuple(image.shape)}")
    dtype, working = float_dtypes(image)
    red, green, blue = image.to(working).unbind(dim)
    grey = (
        LUMINANCE_WEIGHTS[0] * red + LUMINANCE_WEIGHTS[1] * green + LUMINANCE_WEIGHTS[2] * blue
    ).to(dtype)
    return grey.unsqueeze(dim) if keepdim else grey


def _darkest(M: float) -> float:
    """The grey level of intensity 0. It stays below M, so that every pixel has a logarithm."""
    check_bound(M)
    if M == math.inf:
        return 255.0
    return M - 1.0 if M >= 2 else M * 255 / 256


@public()
def from_image(image: Tensor, M: float = 256) -> Tensor:
    """Put an image on the LIP scale: white becomes 0 and intensity 0 becomes ``M - 1``.
    The result is float64 for float64 and float32 otherwise, since levels near ``M`` need the bits.
    ``M=math.inf`` uses the range of ``M=256``, and an ``M`` under 2 shrinks that range to fit.
    The overshoot of resampling is clamped, and standardised input is refused.

    Source: the grey scale in section 2.2 of Noyel, arXiv:2309.02007.

    Args:
        image: uint8, uint16, bool, or float in ``[0, 1]``, of any shape.
        M: the level of black.

    Returns:
        Grey levels of the image's shape.

    Raises:
        TypeError: if the image has another dtype.
        ValueError: if a float image lies far outside ``[0, 1]``, as a standardised one does.

    Examples:
        >>> lip.from_image(torch.tensor([0, 55, 255], dtype=torch.uint8))
        tensor([255., 200.,   0.])
    """
    darkest = _darkest(M)
    image = image if isinstance(image, Tensor) else torch.tensor(image, device="cpu")
    if image.dtype in _WHITE:
        white = _WHITE[image.dtype]
        return (white - image.to(torch.float32)) * (darkest / white)
    if not image.is_floating_point():
        raise TypeError(f"image must be uint8, uint16, bool or float in [0, 1], got {image.dtype}")
    return (darkest - darkest * in_unit_range(image)).clamp(max=M)


@public()
def to_image(f: Tensor, dtype: torch.dtype = torch.uint8, M: float = 256) -> Tensor:
    """Undo ``from_image``, clipping to the range of ``dtype``: uint8, uint16 or a float type.

    Integers are rounded, with halves going up.

    Source: the grey scale in section 2.2 of Noyel, arXiv:2309.02007.

    Args:
        f: grey levels.
        dtype: of the image.
        M: the level of black.

    Returns:
        An image of the shape of ``f``.

    Raises:
        ValueError: if ``dtype`` is none of those.

    Examples:
        >>> lip.to_image(torch.tensor([255.0, 200, -30])).tolist()
        [0, 55, 255]
    """
    darkest = _darkest(M)
    check_tensor(f, "f")
    if dtype not in _WHITE and not getattr(dtype, "is_floating_point", False):
        raise ValueError(f"dtype must be torch.uint8, torch.uint16 or a float type, got {dtype!r}")
    intensity = (darkest - f.to(float_dtypes(f)[1])).clamp(0.0, darkest)
    if dtype.is_floating_point:
        return (intensity / darkest).to(dtype)
    levels = (intensity * (_WHITE[dtype] / darkest) + 0.5).floor().to(dtype)
    return required(levels, f.isnan(), f"f holds NaN, which {dtype} cannot store")
