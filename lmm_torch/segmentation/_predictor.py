"""Turn whatever a model returns into class numbers."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._adapters.logits import place_of, unwrap
from .._operands.images import intensities
from ..models import Trained
from ._segmenter import Segmentation, Segmenter


class Predictor:
    """``classes`` is how many the model has, once its output has told."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model = Segmenter(model) if isinstance(model, Trained) else model
        self.classes: int | None = None
        self.gives_probabilities: bool | None = None
        try:
            parameters = inspect.signature(getattr(model, "forward", model)).parameters
            self.takes_region = "fov" in parameters
        except (TypeError, ValueError):
            self.takes_region = False

    def __call__(self, image: Tensor, region: Tensor | None) -> Segmentation:
        if image.dim() != 3:
            raise ValueError("dataset must give single images (C, H, W), not batches")
        # What states a framing takes any dtype, and a large picture is smaller in its own.
        batch = image[None] if hasattr(self.model, "framing") else intensities(image)[None]
        if self.takes_region:
            output = self.model(batch, fov=region)
        else:
            output = self.model(batch.to(*place_of(self.model, image)))
        mask = getattr(output, "mask", output)
        if isinstance(mask, Tensor) and not mask.is_floating_point():
            self.classes = getattr(self.model, "class_count", None)
            size = mask.shape[-2:] if mask.dim() > 2 else ()
            score = getattr(output, "score", mask)
            return Segmentation(score.reshape(size).float().cpu(), mask.reshape(size).cpu())
        is_classifier = isinstance(output, Tensor) and output.dim() == 2
        scores = (output if is_classifier else unwrap(output))[0].float().cpu()
        if scores.isnan().any():
            raise ValueError("the model's output holds NaN")
        self.classes = max(len(scores), 2)
        if len(scores) > 1:
            return Segmentation(scores.softmax(0)[1], scores.argmax(0))
        return Segmentation(scores[0], self._foreground(scores[0]))

    def _foreground(self, scores: Tensor) -> Tensor:
        if self.gives_probabilities is None:
            self.gives_probabilities = bool(0 <= scores.min() <= scores.max() <= 1)
            if self.gives_probabilities:
                warnings.warn(
                    "the model's first output lies in [0, 1], so it is taken as probabilities; "
                    "return a bool mask to decide yourself",
                    stacklevel=5,
                )
        return scores > (0.5 if self.gives_probabilities else 0)

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Leaves the model's modes and the random state as they were."""
        parts = self.model.modules() if isinstance(self.model, Module) else ()
        modes = {part: part.training for part in parts}
        try:
            for part in modes:
                part.training = False
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                yield
        finally:
            for part, mode in modes.items():
                part.training = mode
