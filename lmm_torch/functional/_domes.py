"""Peaks and valleys, measured from their own surroundings."""

import torch
from torch import Tensor

from .._checks.arguments import check_tensor, require
from .._kernels import isomorphism
from .._kernels.residues import difference
from .._operands.numbers import grey_operands
from ._geodesic import reconstruction


def _dome(f: Tensor, h: Tensor | float, footprint: Tensor | None, M: float, sign: int) -> Tensor:
    check_tensor(f, "f")
    dtype, f, h = grey_operands(M, f=f, h=h)
    require((h >= 0) & (h < M), f"h must be at least 0 and below M={M:g}")
    if torch.broadcast_shapes(f.shape, h.shape) != f.shape:
        raise ValueError(f"h must broadcast to f, got {tuple(h.shape)} for {tuple(f.shape)}")
    if not f.numel():
        return f.to(dtype).clone()
    u = isomorphism.xi(f, M)
    height = isomorphism.xi(h, M, precise=True).to(f.device)
    if sign > 0:
        residue = difference(u, reconstruction(u - height, u, footprint))
    else:
        residue = difference(reconstruction(u + height, u, footprint, method="erosion"), u)
    return isomorphism.xi_inverse(residue, M).to(dtype)


def h_dome(f: Tensor, h: Tensor | float, footprint: Tensor | None = None, M: float = 256) -> Tensor:
    """``f (-) reconstruction(f (-) h, f)``: the tops of the peaks, up to ``h`` (Vincent, 1993).

    It does not change under ``f (+) c``, and has gradients in ``f`` and in ``h``. A constant image
    gives ``h`` everywhere, and a pixel at ``M`` gives 0. NaN is a ValueError.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        h: from 0 to below ``M``: a number, or a tensor that broadcasts to ``f``.
        footprint: as in ``reconstruction``.
        M: the level of black; ``math.inf`` gives the classical operator.

    Examples:
        >>> F.h_dome(torch.tensor([0.0, 9, 1, 2, 0]), 3, M=math.inf)
        tensor([0., 3., 0., 1., 0.])
    """
    return _dome(f, h, footprint, M, 1)


def h_basin(
    f: Tensor, h: Tensor | float, footprint: Tensor | None = None, M: float = 256
) -> Tensor:
    """``reconstruction(f (+) h, f) (-) f``: the floors of the valleys, up to ``h`` (Vincent, 1993).

    It does not change under ``f (+) c``, and has gradients in ``f`` and in ``h``. A constant image
    gives ``h`` everywhere, and a pixel at ``M`` gives 0. NaN is a ValueError.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        h: from 0 to below ``M``: a number, or a tensor that broadcasts to ``f``.
        footprint: as in ``reconstruction``.
        M: the level of black; ``math.inf`` gives the classical operator.

    Examples:
        >>> F.h_basin(torch.tensor([9.0, 0, 8, 7, 9]), 3, M=math.inf)
        tensor([0., 3., 0., 1., 0.])
    """
    return _dome(f, h, footprint, M, -1)
