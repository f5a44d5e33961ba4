"""Warnings for layers that would run, and train a worse net with no word."""

from torch import Tensor

from .._checks.arguments import may_read
from .._checks.warnings import warn

# A picture's grey levels pass this, and features after a normalisation do not.
_LARGEST_FEATURE = 16


class DefaultM(int):
    """256, where the user has not said so."""


def warn_of_mixing(name: str, channels: int) -> None:
    warn(
        f"this {name} has a stride, and takes each output over all {channels} input channels; in "
        f"place of a pool pass groups={channels}, or else groups=1"
    )


def warn_of_features(name: str, f: Tensor) -> None:
    """For a layer's first input, if its ``M`` is the default."""
    if f.grad_fn is None or not f.numel() or not may_read(f):
        return
    if f.detach().abs().amax() < _LARGEST_FEATURE:
        warn(
            f"{name} takes grey levels up to M=256, but got small features from inside a net; pass "
            "M=math.inf, or M=256 if they are grey levels"
        )


def warn_of_bytes(name: str) -> None:
    warn(
        f"{name} takes grey levels, where 0 is white, but got uint8; put nn.ToLIP() before it, or "
        "exposure will change its result"
    )
