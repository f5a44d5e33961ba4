"""The cases of the functions on masks and label maps, the metrics and the losses."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.nn.functional import one_hot

from .entries import Case, cases_of
from .inputs import BOX, class_map, grey, image, mask, with_value

Cases = Iterator[Case]
_VOLUMES = (2, 1, 5, 6, 7)
_EACH_SAMPLE = ((0.65, 0.65), (2.5, 0.7))


@cases_of("functional", "distance_transform signed_distance thin", reads_values=True)
def _on_masks(function: Any) -> Cases:
    yield Case("ordinary", function, mask())
    yield Case("volumes", function, mask(_VOLUMES))
    yield Case("full", function, torch.ones_like(mask()))
    if function.__name__ != "thin":
        yield Case("odd spacings", function, mask(), _EACH_SAMPLE)
        yield Case("a spacing for volumes", function, mask(), (1, 1, 1)).refused("one slice")
    yield Case("floats", function, image()).refused("bool")
    yield Case("volumes or channels", function, mask(_VOLUMES)[:, 0]).refused("pass dims")


@cases_of("functional", "distance_transform", reads_values=True)
def _nearest_pixels(function: Any) -> Cases:
    def indices(*args: Any) -> Any:
        return function(*args, return_indices=True)[1]

    yield Case("indices", indices, mask())
    yield Case("odd spacings", indices, mask((2, 1, 21, 23)), (0.7, 0.7))
    yield Case("uneven spacings", indices, mask(_VOLUMES), (2.1, 0.7, 0.7))


@cases_of("functional", "hit_or_miss")
def _patterns(function: Any) -> Cases:
    hit = torch.eye(3).bool()
    yield Case("ordinary", function, mask(), hit[1:], hit.flip(0) & ~hit)
    yield Case("nothing to miss", function, mask(), hit, ~BOX)
    yield Case("integers", function, mask(), hit.long(), (~BOX).long())
    yield Case("heights", function, mask(), 2 * hit.long(), ~hit).refused("0 and 1")


@cases_of("functional", "skeleton")
def _skeleton(function: Any) -> Cases:
    yield Case("ordinary", function, image(), 2)
    yield Case("masks", function, mask(), 2)
    yield Case("ties", function, class_map(_VOLUMES) / 2, 2)
    yield Case("NaN", function, with_value(image(), math.nan), 1)
    yield Case("up to 255", function, 255.0 * mask(), 2).refused("[0, 1]")


def _label_maps(function: Any, *rest: Any) -> Cases:
    yield Case("ordinary", function, class_map(), *rest)
    yield Case("volumes", function, class_map(_VOLUMES), *rest)
    yield Case("masks", function, mask(), *rest)
    yield Case("floats", function, class_map().float(), *rest)
    yield Case("empty", function, 0 * class_map(), *rest)
    yield Case("probabilities", function, image((2, 1, 5, 6)), *rest).refused("whole numbers")
    yield Case("volumes or channels", function, mask(_VOLUMES)[:, 0], *rest).refused("pass dims")


@cases_of("functional", "label", reads_values=True)
def _components(function: Any) -> Cases:
    yield from _label_maps(function)
    yield Case("ignored", function, with_value(class_map(), 99), ignore_index=99)


@cases_of("labels", "branches regions", reads_values=True, gives_a_map=False)
@cases_of("labels", "boundary distance expand gap_weights shrink trimap", reads_values=True)
@cases_of("labels", "fill_holes fill_nearest keep_largest remove_small", reads_values=True)
def _labels(function: Any) -> Cases:
    name = function.__name__
    ignored = {"ignore_index": 99}
    sizes: dict[str, Any] = dict.fromkeys(["boundary", "expand", "shrink", "trimap"], (1.3,))
    rest = (sizes | {"remove_small": (3,)}).get(name, ())

    def ignoring(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **ignored, **kwargs)

    yield from _label_maps(ignoring if name == "trimap" else function, *rest)
    yield Case("ignored", ignoring, with_value(class_map(), 99), *rest)
    yield Case("odd spacings", ignoring, class_map(), *rest, spacing=_EACH_SAMPLE)
    flat = Case("a spacing for volumes", ignoring, class_map(), *rest, spacing=(1, 1, 1))
    yield flat.refused("one slice")
    further: dict[str, Any] = {
        "branches": {"prune": 3, "return_map": True},
        "distance": {"normalize": True},
        "keep_largest": {"classes": [1, 2], "together": True},
        "regions": {"image": image((2, 3, 9, 11))},
    }
    if name in further:
        yield Case("further options", function, class_map(), **further[name])


def _banded() -> torch.Tensor:
    """An object with an ignored band all round it."""
    y = torch.zeros(2, 1, 9, 11, dtype=torch.int64)
    y[..., 1:8, 1:8] = 99
    y[..., 3:6, 3:6] = 1
    return y


_CONTOURS = "average_surface_distance boundary_iou hausdorff_distance surface_dice surface_scores"
_OVERLAPS = "cldice component_dice dice"


@cases_of("metrics", f"{_CONTOURS} {_OVERLAPS}", reads_values=True, gives_a_map=False)
@cases_of("metrics", "betti_error betti_matching_error", reads_values=True, gives_a_map=False)
def _metrics(function: Any) -> Cases:
    y = class_map()
    options = {"tolerance": 0.65} if function.__name__ == "surface_dice" else {}
    masks = mask((4, 1, 9, 11)).view(2, 2, 9, 11)
    yield Case("ordinary", function, class_map(), y, 3)
    yield Case("volumes", function, class_map(_VOLUMES), class_map(_VOLUMES), 3)
    yield Case("odd spacings", function, y.roll(1, 2), y, 3, spacing=_EACH_SAMPLE, **options)
    yield Case("masks", function, masks.flip(0), masks, include_background=False)
    yield Case("empty classes", function, y.clamp(max=1), y, 4)
    yield Case("ignored", function, class_map(), with_value(y, 99), 3, ignore_index=99)
    yield Case("an ignored band", function, 0 * y, _banded(), 2, ignore_index=99)
    yield Case("floats", function, class_map(), y.float(), 3)
    if options:
        yield Case("by area", function, y.roll(1, 2), _banded(), 3, by_area=True, ignore_index=99)
    yield Case("no class", function, y, with_value(y, 3), 3).refused("classes=3")
    yield Case("no masks", function, y, y).refused("only 0 and 1")
    channels = y.expand(2, 3, 9, 11)[:, :, None].expand(2, 3, 4, 9, 11)
    yield Case("one-hot", function, channels, channels, 3).refused("(N, 1, *size)")
    yield Case("probabilities", function, image(y.shape), y, 3).refused("whole numbers")


@cases_of("metrics", "betti_numbers", reads_values=True, gives_a_map=False)
def _betti_numbers(function: Any) -> Cases:
    yield Case("ordinary", function, mask())
    yield Case("volumes", function, mask(_VOLUMES))
    yield Case("ignored", function, with_value(mask().long(), 99), BOX, ignore_index=99)
    yield Case("classes", function, class_map()).refused("only 0 and 1")
    yield Case("another footprint", function, mask(), torch.eye(3).bool()).refused("probes.box")


@cases_of("metrics", "match_objects", reads_values=True, gives_a_map=False)
def _matching(function: Any) -> Cases:
    y = class_map(classes=9)
    yield Case("ordinary", function, y.roll(1, 3), y, (0.1, 0.5), return_matches=True)
    yield Case("volumes", function, class_map(_VOLUMES), class_map(_VOLUMES), 0.1)
    yield Case("ignored", function, 0 * y, with_value(y, 99), ignore_index=99)
    yield Case("masks", function, mask(), mask()).refused("functional.label")


def _loss_cases(configured: Callable[..., Any]) -> Cases:
    """``configured`` takes a loss's options, and gives what is called."""
    y = class_map()
    logits = torch.randn(2, 3, 9, 11)
    maps = one_hot(y[:, 0], 3).movedim(-1, 1)
    plain = configured()
    of_logits = configured(from_logits=True)
    yield Case("logits", of_logits, logits, y)
    yield Case("one-hot", configured(include_background=False), logits.softmax(1), maps)
    yield Case("each sample", configured(from_logits="sigmoid", reduction="none"), logits, maps)
    yield Case("one channel", plain, image(y.shape), y > 0)
    yield Case("volumes", of_logits, torch.randn(2, 2, 5, 6, 7), class_map(_VOLUMES, 2))
    yield Case("empty classes", of_logits, logits, 0 * y)
    yield Case("ignored", configured(from_logits=True, ignore_index=99), logits, with_value(y, 99))
    ties = class_map() / 2
    yield Case("ignored ties", configured(ignore_index=99), ties, with_value(y.clamp(max=1), 99))
    yield Case("NaN", of_logits, with_value(logits, math.nan), y)
    yield Case("raw logits", plain, logits, y).refused("[0, 1]")
    yield Case("up to 255", plain, image(y.shape), 255 * y.clamp(max=1)).refused("[0, 1]")
    yield Case("no class", of_logits, logits, with_value(y, 3)).refused("class numbers")


@cases_of("functional", "skeleton_recall_loss", gives_a_map=False, reads_values=True)
@cases_of("functional", "boundary_loss cldice_loss hausdorff_loss", gives_a_map=False)
def _losses(function: Any) -> Cases:
    def configured(**options: Any) -> Any:
        return lambda scores, target: function(scores, target, **options)

    yield from _loss_cases(configured)
    if function.__name__ in ("boundary_loss", "hausdorff_loss"):
        yield Case("odd spacings", function, image((2, 1, 9, 11)), mask(), spacing=_EACH_SAMPLE)
    if function.__name__ == "cldice_loss":
        thick = torch.ones(1, 1, 4, 40)
        thick[..., :2] = 0
        yield Case("thick", function, image(thick.shape), thick > 0)


cases_of("nn", "BoundaryLoss CLDiceLoss HausdorffLoss", gives_a_map=False)(_loss_cases)
cases_of("nn", "SkeletonRecallLoss", gives_a_map=False, reads_values=True)(_loss_cases)


@cases_of("segmentation", "clean", reads_values=True)
def _cleaning(function: Any) -> Cases:
    return _label_maps(function, 3, 2)


@cases_of("labels", "parted split", reads_values=True)
def _splitting(function: Any) -> Cases:
    yield Case("ordinary", function, mask())
    yield Case("volumes", function, mask(_VOLUMES))
    yield Case("volumes or channels", function, mask(_VOLUMES)[:, 0]).refused("pass dims")


@cases_of("labels", "measure", reads_values=True, gives_a_map=False)
def _measuring_batches(function: Any) -> Cases:
    yield Case("ordinary", function, class_map())
    yield Case("odd spacings", function, class_map(), _EACH_SAMPLE, mask()[0, 0])
    yield Case("no pictures", function, class_map()[:0])
    yield Case("another region", function, class_map(), None, mask()[..., 1:]).refused("region")


@cases_of("segmentation", "measure number_objects", reads_values=True, gives_a_map=False)
def _measuring(function: Any) -> Cases:
    yield Case("ordinary", function, class_map()[0, 0])
    yield Case("masks", function, mask()[0, 0])
    yield Case("floats", function, class_map()[0, 0].float())
    yield Case("probabilities", function, image((5, 6))).refused("whole numbers")


@cases_of("metrics", "binary_scores roc_curve", reads_values=True, gives_a_map=False)
def _scores(function: Any) -> Cases:
    score, found, true = grey((2, 9, 11)), mask()[:, 0], mask()[:, 0]
    if function.__name__ == "binary_scores":
        yield Case("ordinary", function, score[0], found[0], true[0], true[1])
        blurred = Case("probabilities", function, score[0], score[0] / 255, true[0], true[1])
        yield blurred.refused("whole numbers")
    else:
        yield Case("ordinary", function, score, true)
        yield Case("probabilities", function, score, score / 255).refused("whole numbers")
