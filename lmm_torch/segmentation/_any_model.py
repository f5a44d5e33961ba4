"""Whatever is to be scored, as something that gives a ``Segmentation``."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._adapters.nets import contract_of, judged_as_logits, logits_from, place_of, unwrap
from .._images import intensities
from ..models import Settings, Trained
from ._segmenter import Segmentation, Segmenter


def _region_argument(model: Callable[..., Any]) -> str | None:
    """The name under which a model takes the pixels that count, if it does."""
    try:
        parameters = inspect.signature(getattr(model, "forward", model)).parameters
    except (TypeError, ValueError):
        return None
    return next((name for name in ("region", "fov") if name in parameters), None)


def _is_decided(output: Any) -> bool:
    mask = getattr(output, "mask", output)
    return isinstance(mask, Tensor) and not mask.is_floating_point()


def _is_classified(output: Any) -> bool:
    return isinstance(output, Tensor) and output.dim() == 2


class AnyModel:
    """Reads what a model returns. A net that needs padding or enlarging gets a ``Segmenter``.

    Attributes:
        settings: those that the model carries, or None.
        class_count: how many classes it has, once its output has told.
    """

    def __init__(self, model: Callable[..., Any] | Trained) -> None:
        self.settings = Settings.of(model)
        self.class_count: int | None = None
        self.model = Segmenter(model) if isinstance(model, Trained) else model
        self._gives_logits = contract_of(self.model).gives_logits
        self._region_argument = _region_argument(self.model)

    def _output(self, image: Tensor, region: Tensor | None) -> Any:
        # What carries settings takes any dtype, and a large picture is smaller in its own.
        batch = image[None] if self.settings else intensities(image)[None]
        if self._region_argument:
            return self.model(batch, **{self._region_argument: region})
        try:
            output = self.model(batch.to(*place_of(self.model, image)))
        except (RuntimeError, AssertionError):
            if not isinstance(self.model, Module):
                raise
            return self._as_net(batch)
        if _is_decided(output) or _is_classified(output):
            return output
        return output if unwrap(output).shape[-2:] == image.shape[-2:] else self._as_net(batch)

    def _as_net(self, batch: Tensor) -> Segmentation:
        net: Any = self.model
        segmenter = Segmenter(net, flips=False, tile=None)
        found = segmenter(batch)
        self.class_count = segmenter.class_count
        return found

    def __call__(self, image: Tensor, region: Tensor | None) -> Segmentation:
        if image.dim() != 3:
            raise ValueError("dataset must give single images (C, H, W), not batches")
        output = self._output(image, region)
        if _is_decided(output):
            self.class_count = getattr(self.model, "class_count", self.class_count)
            mask = getattr(output, "mask", output)
            score = getattr(output, "score", mask)
            size = mask.shape[-2:] if mask.dim() > 2 else ()
            return Segmentation(score.reshape(size).float().cpu(), mask.reshape(size).cpu())
        batch_of_scores = output if _is_classified(output) else unwrap(output)
        if batch_of_scores.isnan().any():
            raise ValueError("the model's output holds NaN")
        scores = self._as_logits(batch_of_scores, image)[0].float().cpu()
        self.class_count = max(len(scores), 2)
        if len(scores) > 1:
            return Segmentation(scores.softmax(0)[1], scores.argmax(0))
        return Segmentation(scores[0], scores[0] > 0)

    def _as_logits(self, output: Tensor, image: Tensor) -> Tensor:
        if self._gives_logits is None:
            batch = intensities(image)[None].to(*place_of(self.model, image))
            self._gives_logits = judged_as_logits(self.model, batch, output)
        return output if self._gives_logits else logits_from(output)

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
