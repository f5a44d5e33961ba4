"""The sum over input channels of hard selections, in one pass each way and with no index."""

from typing import Any

import torch
from torch import Tensor

from .. import sums
from ..dispatch.recorded import by_reference, is_recorded
from ..terms import Selection
from . import depthwise


class _Summed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, u: Tensor, bank: Tensor, operator: sums.Operator, selection: Selection, found: Any
    ) -> Tensor:
        ctx.save_for_backward(u, bank)
        ctx.rest = operator, selection, found[1]
        return found[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        operator, selection, tables = ctx.rest
        u, bank = ctx.saved_tensors
        if is_recorded(grad):
            return (
                *by_reference(sums.summed.reference, grad, (u, bank), operator, None),
                None,
                None,
                None,
            )
        to_u, to_bank = depthwise.share_out(grad, u, tables, selection)
        to_bank = to_bank.flip(2, 3, 4) if selection.is_reflected else to_bank
        return to_u, to_bank.reshape(bank.shape), None, None, None


@sums.summed.kernel("cpu")
def summed(u: Tensor, bank: Tensor, operator: sums.Operator, selection: Selection | None) -> Tensor:
    found = selection and depthwise.add_up(u, selection.as_bank(bank.detach()), selection)
    if found is None:
        return sums.summed.reference(u, bank, operator, selection)
    return _Summed.apply(u, bank, operator, selection, found)
