"""Get logits of a picture's size out of anyone's net."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .._operands.images import with_channels

Net = Callable[[Tensor], Any]
USUAL_MULTIPLE = 32


def unwrap(output: Any) -> Tensor:
    """The logits in a tensor, torchvision's ``{"out": ...}``, or a tuple that starts with them."""
    if isinstance(output, Mapping):
        output = output.get("out", output.get("logits", output))
    elif isinstance(output, (tuple, list)) and output:
        output = output[0]
    if not isinstance(output, Tensor) or output.dim() not in (3, 4):
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(
            'the net must return logits (N, classes, H, W), or a dict with them under "out"; '
            f"got {got}"
        )
    return output if output.dim() == 4 else output[:, None]


def run_padded(net: Net, x: Tensor, multiple: int) -> Tensor:
    """Grow ``x`` to a multiple, and bring the logits back to its size."""
    height, width = x.shape[-2:]
    x = pad(x, (0, -width % multiple, 0, -height % multiple), "replicate")
    logits = unwrap(net(x))
    if logits.shape[-2:] != x.shape[-2:]:
        if x.shape[-2] % logits.shape[-2] or x.shape[-1] % logits.shape[-1]:
            raise ValueError(
                f"the net turned a picture of {tuple(x.shape[-2:])} into logits of "
                f"{tuple(logits.shape[-2:])}; it must keep the size, or divide it by a whole number"
            )
        logits = interpolate(logits, x.shape[-2:], mode="bilinear")
    return logits[..., :height, :width]


def _at_any_size(net: Net, images: Tensor) -> Tensor:
    """Only a net that cannot take the size as it is gets a padded picture."""
    if images.shape[-2] % USUAL_MULTIPLE or images.shape[-1] % USUAL_MULTIPLE:
        try:
            logits = unwrap(net(images))
            if logits.shape[-2:] == images.shape[-2:]:
                return logits
        except (RuntimeError, AssertionError, ValueError):
            pass  # Any other fault comes again below.
    return run_padded(net, images, USUAL_MULTIPLE)


def input_channels(net: Net, default: int) -> int:
    """What the net says that it takes, or else its first layer that does."""
    modules: Any = net.modules() if isinstance(net, torch.nn.Sequential) else [net]
    return next((m.in_channels for m in modules if hasattr(m, "in_channels")), default)


def logits_of(net: Net, images: Tensor) -> Tensor:
    """Float images ``(N, C, H, W)`` to logits. Two classes get one, that of the foreground."""
    logits = _at_any_size(net, with_channels(images, input_channels(net, images.shape[1]))).float()
    return logits[:, 1:] - logits[:, :1] if logits.shape[1] == 2 else logits


def place_of(net: Net, like: Tensor) -> tuple[torch.device, torch.dtype]:
    """The device and the float type that a net's input should have."""
    tensors = [*net.parameters(), *net.buffers()] if isinstance(net, torch.nn.Module) else []
    first = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    return (like.device, torch.float32) if first is None else (first.device, first.dtype)
