"""The operands of the operators that follow connections."""

import math

import torch
from torch import Tensor

from .._checks import check_tensor
from .._conditions import as_footprint
from .._kernels.connected.components import SIDES
from .._operands import check_implied, spatial_dims
from .._public import check_eager


def check_mask(mask: Tensor, name: str = "mask") -> None:
    check_tensor(mask, name)
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must be a bool tensor, got {mask.dtype}; pass {name} > 0")


def footprint_for(f: Tensor, footprint: Tensor | None, dims: int | None, name: str = "f") -> Tensor:
    """By default 3 along each spatial axis."""
    check_tensor(f, name)
    if footprint is None:
        footprint = torch.ones((3,) * spatial_dims(f, dims), dtype=torch.bool, device="cpu")
    footprint = as_footprint(footprint, "footprint")
    check_implied(dims, footprint.dim(), "footprint")
    if not 1 <= footprint.dim() <= min(f.dim(), 3):
        raise ValueError(
            f"footprint must have 1 to 3 axes, and no more than {name}; got "
            f"{tuple(footprint.shape)} for {tuple(f.shape)}"
        )
    return footprint


def implied_dims(footprint: Tensor | None, dims: int | None) -> int | None:
    if footprint is None or dims is not None:
        return dims
    check_tensor(footprint, "footprint")
    return footprint.dim()


def connects_corners(footprint: Tensor | None, dims: int) -> bool:
    """Topology needs a connectivity whose opposite serves the background: the box or the cross."""
    if dims == 1:
        raise ValueError("topology needs 2 or 3 spatial axes, got 1")
    if footprint is None:
        return True
    points = as_footprint(footprint, "footprint").cpu()
    cross = SIDES if dims == 3 else SIDES[1]
    if points.shape != cross.shape or not (points.all() or points.equal(cross)):
        raise ValueError(
            f"footprint must be probes.box({(3,) * dims}) or probes.diamond(1, {dims}), got "
            f"{int(points.sum())} points in {tuple(points.shape)}"
        )
    return bool(points.all())


def is_symmetric(footprint: Tensor) -> bool:
    is_odd = all(n % 2 for n in footprint.shape)
    return is_odd and torch.equal(footprint, footprint.flip(tuple(range(footprint.dim()))))


def connectivity(f: Tensor, footprint: Tensor | None, dims: int | None, name: str = "f") -> Tensor:
    """A footprint by which two pixels are each other's neighbours."""
    is_default = footprint is None
    footprint = footprint_for(f, footprint, dims, name)
    check_eager(f)
    if not is_default and not is_symmetric(footprint):
        raise ValueError("footprint must have odd sides, and be symmetric about its centre")
    if f.is_floating_point() and f.numel() and f.amax().isnan():
        raise ValueError(f"{name} must not hold NaN")
    return footprint


def as_volumes(f: Tensor, footprint: Tensor) -> tuple[Tensor, Tensor]:
    """``(N, D, H, W)``, and the footprint with three axes."""
    axes = footprint.dim()
    ones = (1,) * (3 - footprint.dim())
    volumes = f.reshape(math.prod(f.shape[:-axes]), *ones, *f.shape[-axes:])
    return volumes, footprint.reshape(*ones, *footprint.shape)
