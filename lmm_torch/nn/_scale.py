"""The LIP grey scale: layers that enter and leave it, and the check of a first input."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .. import lip
from .._checks import check_bound, warn
from .._conditions import bound_for, is_like_an_image, may_read, refuse_bytes, scale_error
from .._kernels.dispatch import modes
from .._operands import float_dtypes


def _to_lip(image: Tensor, M: float) -> Tensor:
    f = lip.from_image(image, M)
    # Without autocast, 16-bit input means a model cast to 16 bits, whose next layer expects them.
    if image.is_floating_point() and image.dtype != f.dtype and not _autocasts(image):
        return f.to(image.dtype)
    return f


def _from_lip(f: Tensor, M: float) -> Tensor:
    return lip.to_image(f, float_dtypes(f)[0], M)


def _autocasts(tensor: Tensor) -> bool:
    return not tensor.is_meta and torch.is_autocast_enabled(tensor.device.type)


# torch.fx then records one call, instead of tracing the checks.
torch.fx.wrap("_to_lip")
torch.fx.wrap("_from_lip")


class _Conversion(Module):
    def __init__(self, M: float = 256) -> None:
        super().__init__()
        check_bound(M)
        self.M = M

    def extra_repr(self) -> str:
        return f"M={self.M}"


class ToLIP(_Conversion):
    """``lip.from_image`` as a layer: an image of any shape to grey levels of that shape.

    Args:
        M: the level of black.

    Examples:
        >>> nn.ToLIP()(torch.tensor([0.0, 1.0]))
        tensor([255.,   0.])
    """

    def forward(self, image: Tensor) -> Tensor:
        return _to_lip(image, self.M)


class FromLIP(_Conversion):
    """``lip.to_image`` as a layer: grey levels of any shape to floats, clipped to ``[0, 1]``.

    Args:
        M: the level of black.

    Examples:
        >>> nn.FromLIP()(torch.tensor([255.0, 0.0]))
        tensor([0., 1.])
    """

    def forward(self, f: Tensor) -> Tensor:
        return _from_lip(f, self.M)


# A picture's grey levels pass this, and features after a normalisation do not.
_LARGEST_FEATURE = 16


class FirstInput:
    """A GPU is not waited for. Its answer is read at a later call, once it has arrived."""

    def __init__(self, M: float | None) -> None:
        self.is_unsaid = M is None
        self.has_looked = False
        self.pending: tuple[Tensor, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"pending": None}

    def is_due(self, f: Tensor) -> bool:
        if not self.is_unsaid:
            return False
        return not f.is_floating_point() or not (modes.is_traced() or self.has_looked)

    def check(self, f: Tensor, name: str) -> None:
        if not self.is_due(f):
            return
        refuse_bytes(f, name)
        if not (f.is_floating_point() and modes.is_eager(f) and f.numel()):
            return
        if may_read(f):
            self._look(f, name)
        elif f.is_cuda and not modes.is_capturing(f.device):
            self._look_later(f, name)

    def _look(self, f: Tensor, name: str) -> None:
        bound_for(None, f, name)
        largest = float(f.detach().abs().amax())
        # The zeros of a dry run say nothing.
        self.has_looked = largest != 0
        if f.grad_fn is not None and 0 < largest < _LARGEST_FEATURE:
            warn(
                f"{name} takes grey levels up to M=256, but got small features from inside a net; "
                "pass M=math.inf, or M=256 if they are grey levels"
            )

    def _look_later(self, f: Tensor, name: str) -> None:
        if self.pending is None:
            answer = is_like_an_image(f).to("cpu", non_blocking=True)
            self.pending = answer, torch.cuda.current_stream(f.device).record_event()
            return
        answer, arrival = self.pending
        if arrival.query():
            self.pending = None
            if answer:
                raise scale_error(name, "floats in [0, 1]")
            self.has_looked = True
