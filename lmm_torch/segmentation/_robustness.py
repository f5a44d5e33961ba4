"""Score any model under bad light."""

import contextlib
import inspect
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module
from tqdm import tqdm

from .._adapters.items import unpack_item
from .._adapters.logits import place_of, unwrap
from .._operands.images import intensities
from ._confusion import Confusion
from ._lights import Light, standard_lights

_GOOD = Light("good", 0, lambda image: image)


class LightScore(NamedTuple):
    """A model's result in one light.

    Attributes:
        kind: as in ``Light``; ``"good"`` for the pictures as they are.
        strength: as in ``Light``.
        score: the figure named by ``measure``.
        measure: ``"f1"``, the mean over pictures, for two classes; pooled ``"miou"`` for more; and
            ``"accuracy"`` for a classifier.
        against: ``"labels"``, or ``"well-lit prediction"`` if there were none.
    """

    kind: str
    strength: float
    score: float
    measure: str
    against: str


class _Predictor:
    """Turns whatever a model returns into class numbers, and learns how many there are."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model, self.classes = model, 2
        self.gives_probabilities: bool | None = None
        try:
            parameters = inspect.signature(getattr(model, "forward", model)).parameters
            self.takes_fov = "fov" in parameters
        except (TypeError, ValueError):
            self.takes_fov = False

    def __call__(self, image: Tensor, fov: Tensor | None) -> Tensor:
        if self.takes_fov:
            output = self.model(intensities(image)[None], fov=fov)
        else:
            output = self.model(intensities(image)[None].to(*place_of(self.model, image)))
        output = getattr(output, "mask", output)
        if isinstance(output, Tensor) and not output.is_floating_point():
            self.classes = max(self.classes, int(output.max()) + 1)
            return output.reshape(output.shape[-2:] if output.dim() > 2 else ()).long().cpu()
        is_classifier = isinstance(output, Tensor) and output.dim() == 2
        scores = (output if is_classifier else unwrap(output))[0].cpu()
        if scores.isnan().any():
            raise ValueError("the model's output holds NaN")
        self.classes = max(self.classes, len(scores))
        return scores.argmax(0) if len(scores) > 1 else self._foreground(scores[0])

    def _foreground(self, scores: Tensor) -> Tensor:
        if self.gives_probabilities is None:
            self.gives_probabilities = bool(0 <= scores.min() <= scores.max() <= 1)
            if self.gives_probabilities:
                warnings.warn(
                    "the model's first output lies in [0, 1], so it is taken as probabilities; "
                    "return a bool mask to decide yourself",
                    stacklevel=5,
                )
        return (scores > (0.5 if self.gives_probabilities else 0)).long()


class _Tally:
    def __init__(self) -> None:
        self.pooled = Confusion(2)
        self.f1: list[float] = []

    def add(self, prediction: Tensor, truth: Tensor, counted: Tensor, classes: int) -> None:
        one = Confusion(max(classes, len(self.pooled.counts)))
        one.add(prediction, truth, counted)
        self.f1.append(one.f1[1].item())
        known = len(self.pooled.counts)
        one.counts[:known, :known] += self.pooled.counts
        self.pooled = one

    def result(self, measure: str) -> float:
        if measure != "f1":
            return self.pooled.miou if measure == "miou" else self.pooled.pixel_accuracy
        defined = [f1 for f1 in self.f1 if not math.isnan(f1)]
        return sum(defined) / len(defined) if defined else math.nan


@contextlib.contextmanager
def _evaluating(model: Any) -> Iterator[None]:
    modes = {part: part.training for part in model.modules()} if isinstance(model, Module) else {}
    try:
        for part in modes:
            part.training = False
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _seed_for(seed: int, number: int, kind: str) -> int:
    """Every model and every strength meets the same noise, and the same place of a shadow."""
    return int(np.random.SeedSequence([seed, number, *kind.encode()]).generate_state(1)[0])


def robustness(
    model: Callable[..., Any],
    dataset: Iterable[Any],
    lights: Sequence[Light] | None = None,
    *,
    seed: int = 0,
    ignore: int | None = None,
    progress: bool = False,
) -> list[LightScore]:
    """Score a model on pictures as they are, and then under each of ``lights``.

    Args:
        model: any callable on a float batch ``(1, C, H, W)`` in ``[0, 1]``. It may return logits,
            a dict of them, class numbers, a bool mask, a ``Segmentation``, or a classifier's
            ``(1, classes)``. If it has an argument ``fov``, it is given the field of view.
        dataset: well-lit items: ``(image, label)``, ``(image, {"label": ..., "fov": ...})`` as our
            datasets give, or images alone. Without labels, the model's own prediction in good light
            is the truth.
        lights: by default ``standard_lights()``.
        seed: fixes the noise and the shadows.
        ignore: the label of pixels that do not count; by default the dataset's own, or 255.
        progress: show a bar.

    Returns:
        The result in good light, and then one for each of ``lights``.

    Examples:
        >>> dark = segmentation.Light("exposure", -4, transforms.CameraExposure(-4))
        >>> rows = segmentation.robustness(lambda x: x > 0.5, [torch.eye(4)[None]], [dark])
        >>> [row.score for row in rows]
        [1.0, 0.0]
    """
    lights = [_GOOD, *(standard_lights() if lights is None else lights)]
    predict, tallies, against = _Predictor(model), [_Tally() for _ in lights], set()
    if ignore is None:
        ignore = getattr(getattr(dataset, "classes", None), "ignore_index", 255)
    with _evaluating(model):
        items = tqdm(dataset, "robustness", unit="image", file=sys.stderr, disable=not progress)
        for number, (image, label, fov) in enumerate(map(unpack_item, items)):
            if image.dim() != 3:
                raise ValueError("dataset must give single images (C, H, W), not batches")
            well_lit = predict(image, fov)
            truth = well_lit if label is None else label.cpu().long()
            truth = truth[0] if truth.dim() == well_lit.dim() + 1 and len(truth) == 1 else truth
            counted = truth != ignore
            counted = counted if fov is None or not truth.dim() else counted & fov.cpu().bool()
            against.add("well-lit prediction" if label is None else "labels")
            for light, tally in zip(lights, tallies, strict=True):
                torch.default_generator.manual_seed(_seed_for(seed, number, light.kind))
                found = well_lit if light is _GOOD else predict(light.change(image.cpu()), fov)
                classes = max(predict.classes, int((truth * counted).max()) + 1)
                tally.add(found, truth, counted, classes)
    if len(against) != 1:
        raise ValueError("dataset must hold at least one picture, and labels for all or for none")
    is_binary = max(len(tally.pooled.counts) for tally in tallies) == 2
    measure = "accuracy" if not truth.dim() else "f1" if is_binary else "miou"
    return [
        LightScore(light.kind, light.strength, tally.result(measure), measure, *against)
        for light, tally in zip(lights, tallies, strict=True)
    ]
