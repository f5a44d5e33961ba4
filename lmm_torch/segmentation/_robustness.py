"""Score any model under each kind and strength of bad light."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms import v2

from .._io.progress import with_progress
from ..data import transforms
from ._evaluation import AnyModel, Evaluation, LabelledSet


class Light(NamedTuple):
    """One condition of a robustness test.

    Attributes:
        kind: its name, shared by all its strengths.
        strength: in the kind's own unit.
        change: takes a ``(C, H, W)`` image to the image in this light.
    """

    kind: str
    strength: float
    change: Callable[[Tensor], Tensor]


def _dark_jpeg(quality: int) -> v2.Transform:
    return v2.Compose([transforms.CameraExposure(-4), transforms.JPEG(quality)])


def standard_lights() -> list[Light]:
    """What ``robustness`` tests by default; the manual's page on robust models lists them.

    Returns:
        The ``Light`` of each kind and strength.

    Examples:
        >>> segmentation.standard_lights()[0][:2]
        ('exposure', -6)
    """
    kinds: dict[str, tuple[Callable[..., Callable[[Tensor], Tensor]], tuple[float, ...]]] = {
        "exposure": (transforms.CameraExposure, (-6, -5, -4, -3, -2, -1, 1, 2)),
        "dark JPEG": (_dark_jpeg, (85, 60)),
        "shadow": (transforms.HardShadow, (2, 4)),
        "haze": (transforms.Haze, (0.2, 0.5)),
        "colour cast": (transforms.ColourCast, (-1.5, 1.5)),
        "blur": (lambda sigma: v2.GaussianBlur(13, sigma), (2,)),
        "radial": (lambda c: transforms.RadialDarkening(c, rounding=True), (230,)),
        "low light": (transforms.LowLight, (10,)),
    }
    return [Light(kind, n, make(n)) for kind, (make, strengths) in kinds.items() for n in strengths]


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
            ``(1, classes)``. If it has an argument ``region`` or ``fov``, that is given the pixels
            that count.
        dataset: well-lit items: ``(image, label)``, ``(image, {"label": ..., "fov": ...})`` as our
            datasets give, or images alone. Without labels, the model's own prediction in good light
            is the target.
        lights: by default ``standard_lights()``.
        seed: fixes the noise and the shadows.
        ignore: as in ``evaluate``.
        progress: show a bar.

    Returns:
        The result in good light, and then one for each of ``lights``.

    Raises:
        ValueError: if the dataset is empty, only some items have labels, or the model's output
            holds NaN.

    Examples:
        >>> dark = segmentation.Light("exposure", -4, transforms.CameraExposure(-4))
        >>> rows = segmentation.robustness(lambda x: x > 0.5, [torch.eye(4)[None]], [dark])
        >>> [row.score for row in rows]
        [1.0, 0.0]
    """
    lights = [_GOOD, *(standard_lights() if lights is None else lights)]
    predict = AnyModel(model)
    pictures = LabelledSet(dataset, predict.settings, ignore)
    evaluations = [Evaluation(detailed=False) for _ in lights]
    against = set()
    with predict.evaluating():
        for number, (_, read) in enumerate(with_progress(pictures, "robustness", progress)):
            image, label, region = read()
            well_lit = predict(image, region)
            target = well_lit.mask.long() if label is None else label
            target = target[0] if target.shape == (1,) else target
            against.add("well-lit prediction" if label is None else "labels")
            for light, evaluation in zip(lights, evaluations, strict=True):
                torch.default_generator.manual_seed(_seed_for(seed, number, light.kind))
                found = well_lit if light is _GOOD else predict(light.change(image.cpu()), region)
                evaluation.add(
                    found, target, target != pictures.ignore, region, predict.class_count
                )
    if len(against) != 1:
        raise ValueError("dataset must hold at least one picture, and labels for all or for none")
    reports = [evaluation.report() for evaluation in evaluations]
    if not target.dim():
        measure = "accuracy"
        scores = [report["pixel_accuracy"] for report in reports]
    elif all("fov" in report for report in reports):
        measure = "f1"
        scores = [report["fov"]["f1"] for report in reports]
    else:
        measure = "miou"
        scores = [report["miou"] for report in reports]
    return [
        LightScore(light.kind, light.strength, score, measure, *against)
        for light, score in zip(lights, scores, strict=True)
    ]
