"""A kernel's backward pass by way of its primitive, where that is differentiated or vmapped."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import modes


def is_recorded(grad: Tensor) -> bool:
    return torch.is_grad_enabled() or not modes.is_eager(grad)


def by_reference(
    reference: Callable[..., Tensor], grad: Tensor, operands: Sequence[Tensor], *rest: Any
) -> tuple[Tensor, ...]:
    """The gradients of the operands, which come before its other arguments."""
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, since one operand may be made from another.
        given = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in operands]
        result = reference(*given, *rest)
    return torch.autograd.grad(result, given, grad, create_graph=is_differentiated)
