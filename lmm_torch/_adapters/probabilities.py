"""Tell a net that returns probabilities from one that returns logits."""

import contextlib
import re
from collections.abc import Callable

import torch
from torch import Tensor

from .._checks.arguments import require

_LINEAR = re.compile("Convolution|Conv\\d|Mkldnn|Addmm|Mm|Bmm|Linear|Norm")
_SQUASHING = re.compile("Sigmoid|(?<!Log)Softmax|Tanh|Exp(?!and)|Clamp|Hardtanh|Hardsigmoid")
_TRIAL_SIDE = 128
# Smooth resizing overshoots by less.
_SLACK = 1e-3


def _is_bounded(output: Tensor) -> Tensor:
    return ((output >= -_SLACK) & (output <= 1 + _SLACK)).all()


def _is_squashed(output: Tensor, is_module: bool) -> bool:
    """Follows the autograd graph back, through what only moves or scales the values."""
    node = output.grad_fn
    while node is not None:
        if _SQUASHING.search(node.name()):
            return True
        if _LINEAR.search(node.name()):
            return False
        node = next((each for each, _ in node.next_functions if each is not None), None)
    # A function may hand on a map of scores, and a graph that was cut shows nothing.
    return not is_module or output.grad_fn is None


def are_probabilities(
    output: Tensor, images: Tensor, trial: Callable[[Tensor], Tensor], is_module: bool
) -> bool:
    """They lie in ``[0, 1]``, for noise as for the images, by a sigmoid or the like.

    ``trial`` runs the net in a way that leaves no trace.
    """
    if not _is_bounded(output):
        return False
    size = [min(side, _TRIAL_SIDE) for side in images.shape[2:]]
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        noise = torch.rand(1, images.shape[1], *size, device="cpu").to(images)
        # Some nets take one size only, and some no gradients.
        with contextlib.suppress(RuntimeError, AssertionError, ValueError, TypeError):
            tried = trial(noise.requires_grad_().clone())
            return bool(_is_bounded(tried)) and _is_squashed(tried, is_module)
    return True


def logits_from(probabilities: Tensor) -> Tensor:
    """For ``(N, classes, ...)``. A single one is that of the foreground."""
    require(
        _is_bounded(probabilities) | probabilities.isnan().any(),
        "the model's output was taken for probabilities, but has left [0, 1]; if it gives logits, "
        "set its attribute gives_logits = True",
    )
    probabilities = probabilities.float()
    if probabilities.shape[1] == 1:
        return probabilities.logit(1e-7)
    return probabilities.clamp(min=1e-12).log()
