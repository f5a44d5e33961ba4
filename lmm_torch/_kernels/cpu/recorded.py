"""A kernel's backward pass by way of its primitive, where that is differentiated or vmapped."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..dispatch import modes
from ..dispatch.backends import Primitive


def is_recorded(grad: Tensor) -> bool:
    return torch.is_grad_enabled() or not modes.is_eager(grad)


def by_reference(
    primitive: Primitive[..., Tensor], grad: Tensor, operands: Sequence[Tensor], *rest: Any
) -> tuple[Tensor, ...]:
    """The gradients of the operands, which come before its other arguments."""
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, since one operand may be made from another.
        given = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in operands]
        result = primitive.reference(*given, *rest)
    return torch.autograd.grad(result, given, grad, create_graph=is_differentiated)
