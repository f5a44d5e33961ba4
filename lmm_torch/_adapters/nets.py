"""What we ask of anyone's net, and how logits of a picture's size are got out of it."""

import contextlib
import copy
import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module, Sequential
from torch.nn.functional import interpolate

from .._conditions import required
from .._images import pad_to_multiple, with_channels

AnyNet = Callable[[Tensor], Any]


class Contract(NamedTuple):
    """What a net states of itself; None where it is silent."""

    in_channels: int | None
    reach: int | None
    multiple: int
    takes_any_size: bool
    encoder: Module | None
    largest_tile: int | None = None
    gives_logits: bool | None = None


def contract_of(net: AnyNet) -> Contract:
    if not isinstance(net, Sequential):
        return Contract(
            getattr(net, "in_channels", None),
            getattr(net, "reach", None),
            getattr(net, "multiple", 1),
            getattr(net, "takes_any_size", False),
            getattr(net, "encoder", None),
            getattr(net, "largest_tile", None),
            getattr(net, "gives_logits", None),
        )
    parts = [contract_of(part) for part in net]
    reaches = [part.reach for part in parts if part.reach is not None]
    channels: list[Any] = [
        part.in_channels for part in net.modules() if hasattr(part, "in_channels")
    ]
    return Contract(
        channels[0] if channels else None,
        sum(reaches) if len(reaches) == len(parts) else None,
        math.lcm(getattr(net, "multiple", 1), *(part.multiple for part in parts)),
        getattr(net, "takes_any_size", False),
        getattr(net, "encoder", None),
        parts[-1].largest_tile if parts else None,
        getattr(net, "gives_logits", parts[-1].gives_logits if parts else None),
    )


def weight_shapes(state: dict[str, Any]) -> set[tuple[str, tuple[int, ...]]]:
    """Of a state dict, without the layers' settings, whose form depends on their version."""
    return {
        (key, tuple(value.shape))
        for key, value in state.items()
        if key.rpartition(".")[2] not in ("_extra_state", "heat")
    }


# Smooth resizing overshoots by less.
_SLACK = 1e-3


def _is_bounded(output: Tensor) -> Tensor:
    return ((output >= -_SLACK) & (output <= 1 + _SLACK)).all()


def logits_from(probabilities: Tensor) -> Tensor:
    """For ``(N, classes, ...)``. A single one is that of the foreground."""
    probabilities = required(
        probabilities,
        ~(_is_bounded(probabilities) | probabilities.isnan().any()),
        "the model has gives_logits = False, but its output has left [0, 1]",
    )
    probabilities = probabilities.float()
    if probabilities.shape[1] == 1:
        return probabilities.logit(1e-7)
    return probabilities.clamp(min=1e-12).log()


USUAL_MULTIPLE = 32
_THUMBNAIL = 96
_needs: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
_give_logits: weakref.WeakSet[Any] = weakref.WeakSet()
_LOUD = 1e4


def unwrap(output: Any) -> Tensor:
    """The logits in a tensor, torchvision's ``{"out": ...}``, or a tuple that starts with them."""
    if isinstance(output, Mapping):
        if "out" in output:
            output = output["out"]
        elif "logits" in output:
            output = output["logits"]
        elif len(output) == 1:
            (output,) = output.values()
    elif isinstance(output, (tuple, list)) and output:
        output = output[0]
    if not isinstance(output, Tensor) or output.dim() not in (3, 4):
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(
            'the net must return logits (N, classes, H, W), or a dict with them under "out"; '
            f"got {got}"
        )
    return output if output.dim() == 4 else output[:, None]


def run_padded(net: AnyNet, x: Tensor, multiple: int) -> Tensor:
    """Grow ``x`` to a multiple, and bring the logits back to its size."""
    height, width = x.shape[-2:]
    if multiple > 1:
        x = pad_to_multiple(x, multiple)
    logits = unwrap(net(x))
    if logits.shape[-2:] != x.shape[-2:]:
        if x.shape[-2] % logits.shape[-2] or x.shape[-1] % logits.shape[-1]:
            raise ValueError(
                f"the net turned a picture of {tuple(x.shape[-2:])} into logits of "
                f"{tuple(logits.shape[-2:])}; it must keep the size, or divide it by a whole number"
            )
        logits = interpolate(logits, x.shape[-2:], mode="bilinear")
    return logits[..., :height, :width]


def _stand_in(net: AnyNet) -> AnyNet:
    """The same weights in eval mode, so that a trial leaves no trace in the net or its hooks."""
    if not isinstance(net, torch.nn.Module):
        return net
    shared = [*net.parameters(), *net.buffers()]
    memo: dict[int, Any] = {}
    for part in net.modules():
        shared += [value for value in vars(part).values() if isinstance(value, Tensor)]
        memo[id(part._forward_hooks)] = {}
        memo[id(part._forward_pre_hooks)] = {}
    memo |= {id(tensor): tensor for tensor in shared}
    return copy.deepcopy(net, memo).eval()


@torch.no_grad()
def _measure_need(net: AnyNet, like: Tensor) -> int:
    # Some nets cannot be copied.
    with contextlib.suppress(TypeError), torch.random.fork_rng(devices=[]):
        stand_in = _stand_in(net)
        for multiple in (1, 2, 4, 8, 16):
            side = _THUMBNAIL + multiple
            blank = like.new_full((1, like.shape[1], side, side), 0.5)
            with contextlib.suppress(RuntimeError, AssertionError, ValueError):
                if unwrap(stand_in(blank)).shape[-2:] == blank.shape[-2:]:
                    return multiple
    return USUAL_MULTIPLE


def _need_of(net: AnyNet, like: Tensor) -> int:
    """The multiple at which a net keeps a picture's size. Ours say; others are measured once."""
    if contract_of(net).takes_any_size:
        return 1
    if net not in _needs:
        _needs[net] = _measure_need(net, like)
    return _needs[net]


def run_at_any_size(net: AnyNet, images: Tensor) -> Tensor:
    """One run. Only a net that cannot take the size as it is gets a padded picture."""
    common = math.gcd(USUAL_MULTIPLE, *images.shape[-2:])
    fits = common == USUAL_MULTIPLE or common % _need_of(net, images) == 0
    return run_padded(net, images, 1 if fits else USUAL_MULTIPLE)


def gives_logits(net: AnyNet, output: Tensor) -> bool:
    """Or else probabilities. A net that does not say must show logits in its first output."""
    stated = contract_of(net).gives_logits
    if stated is not None:
        return stated
    if net not in _give_logits and _is_bounded(output):
        raise ValueError(
            "the model's output lies in [0, 1], so it may be probabilities or logits; set its "
            "attribute gives_logits to False or True (fit: --model.gives_logits false)"
        )
    _give_logits.add(net)
    return True


@torch.no_grad()
def try_for_logits(net: AnyNet, images: Tensor) -> None:
    """An untrained net's logits often lie in ``[0, 1]``. Under loud noise, they leave it."""
    if contract_of(net).gives_logits is not None or net in _give_logits:
        return
    # Some nets cannot be copied, and some refuse such input.
    faults = (RuntimeError, AssertionError, ValueError, TypeError)
    with contextlib.suppress(*faults), torch.random.fork_rng(devices=[]):
        image = with_channels(images[:1], contract_of(net).in_channels or images.shape[1])
        noise = _LOUD * torch.randn(image.shape, device="cpu").to(image)
        output = run_at_any_size(_stand_in(net), noise)
        if not _is_bounded(output.nan_to_num(0, 0, 0)):
            _give_logits.add(net)


def logits_of(net: AnyNet, images: Tensor) -> Tensor:
    """Float images ``(N, C, H, W)`` to logits. Two classes get one, that of the foreground."""
    images = with_channels(images, contract_of(net).in_channels or images.shape[1])
    output = run_at_any_size(net, images).float()
    return one_for_two(output if gives_logits(net, output) else logits_from(output))


def one_for_two(logits: Tensor) -> Tensor:
    return logits[:, 1:] - logits[:, :1] if logits.shape[1] == 2 else logits


def probabilities_of(logits: Tensor) -> Tensor:
    """For one picture's ``(classes, H, W)``. A single logit is that of the foreground."""
    return logits.sigmoid() if len(logits) == 1 else logits.softmax(0)


def place_of(net: AnyNet, like: Tensor) -> tuple[torch.device, torch.dtype]:
    """The device and the float type that a net's input should have."""
    if isinstance(net, torch.nn.Module):
        for tensor in (*net.parameters(), *net.buffers()):
            if tensor.is_floating_point():
                return tensor.device, tensor.dtype
    return like.device, torch.float32
