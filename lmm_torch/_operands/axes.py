"""Which of a tensor's axes are spatial, where no probe or spacing says so."""

from torch import Tensor

from .._checks.arguments import check_dims, check_tensor


def spatial_dims(f: Tensor, dims: int | None, least: int = 1, are_classes: bool = False) -> int:
    """``dims``, or what the shape leaves no doubt of. A map of classes has no channels."""
    check_tensor(f, "f")
    if dims is None:
        dims = _by_shape(f, are_classes)
    check_dims(dims, f, least)
    return dims


def _by_shape(f: Tensor, are_classes: bool) -> int:
    if f.dim() == 3:
        is_unclear = f.shape[0] not in (1, 3)
    else:
        is_unclear = f.dim() > 5 or (f.dim() == 4 and are_classes and f.shape[1] != 1)
    if is_unclear and f.numel():
        raise ValueError(
            f"{tuple(f.shape)} may be a batch of pictures or hold volumes; pass dims=2 or dims=3"
        )
    return 3 if f.dim() == 5 else max(min(f.dim(), 2), 1)


def check_implied(dims: int | None, implied: int, name: str) -> None:
    if dims not in (None, implied):
        raise ValueError(f"dims is {dims}, but {name} has {implied} axes")
