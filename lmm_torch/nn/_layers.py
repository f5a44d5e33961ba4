"""One layer per operator. ``Morphology`` describes their arguments."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .. import functional as F
from .._checks import check_tolerance, integer
from ..functional._geometry import Ints
from ._base import LayerOptions, Morphology


class Dilation(Morphology):
    """Learnable [dilation][lmm_torch.functional.dilation].

    It spreads what is dark. Shapes: ``(N, in_channels, *size)`` to ``(N, out_channels, *size)``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: equation 9 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.Dilation(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.dilation
    _sign = 1
    _merges = ("max", "sum")
    _may_pool = True


class Erosion(Morphology):
    """Learnable [erosion][lmm_torch.functional.erosion].

    It spreads what is bright. Shapes: ``(N, in_channels, *size)`` to ``(N, out_channels,
    *size)``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: equation 10 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.Erosion(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.erosion
    _sign = -1
    _merges = ("min", "sum")
    _may_pool = True


class Gradient(Morphology):
    """Learnable [gradient][lmm_torch.functional.gradient].

    It finds edges, whatever the exposure. Shapes: ``(N, in_channels, *size)`` to ``(N,
    out_channels, *size)``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: equations 9, 10 and 28 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.Gradient(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.gradient


class Opening(Morphology):
    """Learnable [opening][lmm_torch.functional.opening].

    It removes small dark details. Shapes: ``(N, in_channels, *size)`` to ``(N, out_channels,
    *size)``. It is depthwise, so ``out_channels`` is at least ``in_channels``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: equation 11 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.Opening(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.opening


class Closing(Morphology):
    """Learnable [closing][lmm_torch.functional.closing].

    It removes small bright details. Shapes: ``(N, in_channels, *size)`` to ``(N, out_channels,
    *size)``. It is depthwise, so ``out_channels`` is at least ``in_channels``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: equation 12 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.Closing(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.closing


class TopHat(Morphology):
    """Learnable [top_hat][lmm_torch.functional.top_hat].

    It finds small dark details, whatever the exposure. Shapes: ``(N, in_channels, *size)`` to
    ``(N, out_channels, *size)``. It is depthwise, so ``out_channels`` is at least
    ``in_channels``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: equation 40 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.TopHat(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.top_hat


class BottomHat(Morphology):
    """Learnable [bottom_hat][lmm_torch.functional.bottom_hat].

    It finds small bright details, whatever the exposure. Shapes: ``(N, in_channels, *size)`` to
    ``(N, out_channels, *size)``. It is depthwise, so ``out_channels`` is at least
    ``in_channels``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: the dual of equation 40 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.BottomHat(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.bottom_hat


class _Ranked(Morphology):
    """A layer whose operator takes a rank ``k``."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        k: int = 1,
        *as_in_conv: Any,
        **options: Unpack[LayerOptions],
    ) -> None:
        self.k = integer(k, "k", 1)
        super().__init__(in_channels, out_channels, kernel_size, *as_in_conv, **options)

    def _ranks(self) -> tuple[int, ...]:
        return (self.k,)

    def _arguments(self) -> dict[str, Any]:
        return {"k": self.k}


class RankMin(_Ranked):
    """Learnable [rank_min][lmm_torch.functional.rank_min].

    It is an erosion that lets ``k - 1`` points pass. Shapes: ``(N, in_channels, *size)`` to
    ``(N, out_channels, *size)``.

    Source: equation 18 of Noyel, arXiv:2309.02007.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.
        k: the rank.
        *as_in_conv: the stride, the padding and so on, in ``Conv2d``'s order.
        **options: the [shared options][lmm_torch.nn.Morphology], such as ``M`` and ``stride``.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.RankMin(2, 4, 3, k=2)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.rank_min


class RankMax(_Ranked):
    """Learnable [rank_max][lmm_torch.functional.rank_max].

    It is a dilation that lets ``k - 1`` points pass. Shapes: ``(N, in_channels, *size)`` to
    ``(N, out_channels, *size)``.

    Source: equation 19 of Noyel, arXiv:2309.02007.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.
        k: the rank.
        *as_in_conv: the stride, the padding and so on, in ``Conv2d``'s order.
        **options: the [shared options][lmm_torch.nn.Morphology], such as ``M`` and ``stride``.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.RankMax(2, 4, 3, k=2)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.rank_max


class Median(Morphology):
    """Learnable [median][lmm_torch.functional.median].

    With ``groups=in_channels`` it filters each channel alone. Shapes: ``(N, in_channels,
    *size)`` to ``(N, out_channels, *size)``.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: Maragos and Schafer, IEEE Trans. ASSP, 1987, on the terms of equation 18 of Noyel,
    arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.Median(2, 4, 3, groups=2)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.median


class AsplundDistance(Morphology):
    """Learnable [asplund_distance][lmm_torch.functional.asplund_distance].

    It is 0 where the input looks like a probe. Shapes: ``(N, in_channels, *size)`` to ``(N,
    out_channels, *size)``.

    Source: equations 22 and 30 of Noyel, arXiv:2309.02007.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.
        tolerance: the fraction of the support that is kept.
        *as_in_conv: the stride, the padding and so on, in ``Conv2d``'s order.
        **options: the [shared options][lmm_torch.nn.Morphology], such as ``M`` and ``stride``.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.AsplundDistance(2, 4, 3, tolerance=0.8)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.asplund_distance

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        tolerance: float = 1.0,
        *as_in_conv: Any,
        **options: Unpack[LayerOptions],
    ) -> None:
        check_tolerance(tolerance)
        super().__init__(in_channels, out_channels, kernel_size, *as_in_conv, **options)
        self.tolerance = tolerance

    def _arguments(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance}


class BumpDetector(_Ranked):
    """Learnable [bump_detector][lmm_torch.functional.bump_detector].

    It is near 0 on ridges that fit it. Shapes: ``(N, in_channels, *size)`` to ``(N,
    out_channels, *size)``.

    ``weight`` and ``probe`` stack left, centre and right. By default these are the first column of
    the box, its middle column and its last column.

    Source: equations 35 and 44 of Noyel, arXiv:2309.02007.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.
        k: the rank on the sides.
        *as_in_conv: the stride, the padding and so on, in ``Conv2d``'s order.
        **options: the [shared options][lmm_torch.nn.Morphology], such as ``M`` and ``stride``.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.BumpDetector(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.bump_detector

    def _ranks(self) -> tuple[int, ...]:
        return self.k, 1, self.k

    def _default_support(self) -> Tensor:
        width = self.kernel_size[-1]
        if width < 3:
            raise ValueError(f"kernel_size must be at least 3 wide, got {self.kernel_size}")
        support = torch.zeros(3, 1, 1, *self.kernel_size, dtype=torch.bool, device="cpu")
        for part, column in enumerate((0, width // 2, width - 1)):
            support[part, ..., column] = True
        return support


class OpeningDifference(Morphology):
    """Learnable [opening_difference][lmm_torch.functional.opening_difference].

    It finds peaks of one shape. Shapes: ``(N, in_channels, *size)`` to ``(N, out_channels,
    *size)``. It is depthwise, so ``out_channels`` is at least ``in_channels``.

    ``weight`` and ``probe`` stack ``b`` and ``b_ring``. By default these are the box and its rim.

    Its other arguments are the [shared options][lmm_torch.nn.Morphology], such as ``M`` and
    ``stride``.

    Source: equation 38 of Noyel, arXiv:2309.02007.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.

    Examples:
        >>> nn.OpeningDifference(2, 4, 3)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.opening_difference

    def _default_support(self) -> Tensor:
        support = torch.ones(2, 1, 1, *self.kernel_size, dtype=torch.bool, device="cpu")
        support[1, 0, 0][(slice(1, -1),) * len(self.kernel_size)] = False
        return support
