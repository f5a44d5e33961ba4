"""The layer whose rank can be learnt."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn import Parameter

from .. import functional as F
from .._checks import check_quantile
from .._kernels.dispatch import modes
from .._kernels.terms import Probe
from ..functional._geometry import Ints
from ._base import LayerOptions, Morphology


class Quantile(Morphology):
    """Learnable [quantile][lmm_torch.functional.quantile].

    Its rank follows the points that the border leaves. Shapes: ``(N, in_channels, *size)`` to
    ``(N, out_channels, *size)``.

    Source: Maragos and Schafer, IEEE Trans. ASSP, 1987, on the terms of equation 18 of Noyel,
    arXiv:2309.02007.

    Args:
        in_channels: those of the input, which is in grey levels.
        out_channels: one for each probe.
        kernel_size: an int for a 2-D square, or 1 to 3 ints.
        q: from 0 to 1.
        *as_in_conv: the stride, the padding and so on, in ``Conv2d``'s order.
        learn_q: make ``q`` learnable, as the parameter ``q_logit``. The result stays one of the
            terms, and the gradient is the slope from the rank below it to the one above.
        **options: the [shared options][lmm_torch.nn.Morphology], such as ``M`` and ``stride``.

    Raises:
        ValueError: if an argument is invalid, or the input has other channels, holds a level above
            ``M``, or without ``M`` is an image that has not been through ``ToLIP``.

    Examples:
        >>> nn.Quantile(2, 4, 3, q=0.2)(255 * torch.rand(1, 2, 9, 9)).shape
        torch.Size([1, 4, 9, 9])
    """

    _operator = F.quantile
    q_logit: Any

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Ints,
        q: float = 0.5,
        *as_in_conv: Any,
        learn_q: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        check_quantile(q)
        if learn_q and not 0 < q < 1:
            raise ValueError(f"a q that is learnt must start between 0 and 1, got {q}")
        super().__init__(in_channels, out_channels, kernel_size, *as_in_conv, **options)
        self._q = q
        q_logit = Parameter(self.weight.new_empty(())) if learn_q else None
        self.register_parameter("q_logit", q_logit)
        self._reset_q()

    @torch.no_grad()
    def _reset_q(self) -> None:
        if getattr(self, "q_logit", None) is not None:
            self.q_logit.fill_(math.log(self._q / (1 - self._q)))

    def reset_parameters(self) -> None:
        """Draw the weights again, and restore the support and ``q``."""
        super().reset_parameters()
        self._reset_q()

    @property
    def q(self) -> float:
        """As a number."""
        if self.q_logit is None or self.q_logit.is_meta:
            return self._q
        return self.q_logit.detach().float().sigmoid().item()

    @q.setter
    def q(self, q: float) -> None:
        check_quantile(q)
        self._q = q
        self._reset_q()

    def _arguments(self) -> dict[str, Any]:
        return {"q": self._q}

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return super().config | {"learn_q": self.q_logit is not None}

    def _shown(self) -> dict[str, Any]:
        learnt = {} if self.q_logit is None else {"q": round(self.q, 3), "learn_q": True}
        return super()._shown() | learnt

    def _only_selects(self) -> bool:
        return self.q_logit is None and super()._only_selects()

    def _operate(self, f: Tensor, probe: Probe, options: dict[str, Any]) -> Tensor:
        if self.q_logit is None:
            return super()._operate(f, probe, options)
        q = self.q_logit.float().sigmoid()
        step = 1 / self.weight[0].numel()
        around = torch.stack([q - step, q, q + step]).detach().clamp(0, 1)

        def at(quantile: Tensor) -> Tensor:
            return Morphology._operate(self, f, probe, options | {"q": quantile})

        if not q.requires_grad or modes.is_exporting_onnx():
            return at(around[1])
        rise = (at(around[2]) - at(around[0])).detach().nan_to_num(0, 0, 0)
        slope = rise / (around[2] - around[0])
        return at(around[1]) + slope * (q - q.detach())
