"""The mark of a probe whose ones and zeros are heights, and no footprint."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels.dispatch import modes
from .core import may_read

_MARK = "_lmm_torch_heights"
# Their other arguments only name a dtype or a device.
_CASTS = (Tensor.to, Tensor.type_as)
_FIELDS = torch.overrides.get_default_nowrap_functions()


class Heights(Tensor):
    """It hands the mark on to what is made of it alone: a copy, a cast, a slice or a stack."""

    _lmm_torch_heights = True

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
            if func in _FIELDS:
                return result
            given = args[:1] if func in _CASTS else [*args, *(kwargs or {}).values()]
            operands = [x for each in given for x in (each if type(each) is list else [each])]
            floats = [x for x in operands if isinstance(x, Tensor) and x.is_floating_point()]
            is_alone = all(isinstance(x, cls) for x in floats)
            if is_alone and type(result) is Tensor and result.is_floating_point():
                return result.as_subclass(cls)
        return result

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        vars(twin).update(vars(self))  # So a Parameter stays one.
        return twin


torch.serialization.add_safe_globals([Heights])


def is_binary(b: Tensor) -> Tensor:
    return ((b == 0) | (b == 1)).all() & (b == 1).any()


def may_be_binary(b: Tensor) -> bool:
    """One look settles most probes, in less time than a small filter takes."""
    if not may_read(b):
        return True
    if b.is_cpu and b.itemsize > 2 and b.numel() and b.numpy(force=True).item(0) not in (0, 1):
        return False
    return bool(is_binary(b))


def is_unread(b: Tensor) -> bool:
    """Whether it is integers that may be a footprint or heights, and Python may not look."""
    return not (b.is_floating_point() or b.dtype == torch.bool or may_read(b))


def is_marked(b: Tensor) -> bool:
    return hasattr(b, _MARK)


def with_mark(b: Tensor) -> Tensor:
    """For this tensor only. Unlike a subclass, that can be traced."""
    setattr(b, _MARK, True)
    return b


def known_heights(b: Tensor, in_graphs: bool = False) -> Tensor:
    """Marked, if it could be taken for a footprint. What learns never is.

    The compiler handles a subclass badly at a graph's ends, so it gets one only with ``in_graphs``.
    """
    may_subclass = modes.is_eager(b) or (in_graphs and torch.compiler.is_dynamo_compiling())
    if b.requires_grad or not may_subclass:
        return with_mark(b)
    return b.as_subclass(Heights) if may_be_binary(b) else b
