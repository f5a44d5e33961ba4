"""Surface metrics against MONAI and SciPy, by the kernels and in plain torch."""

import math
from functools import partial
from unittest import mock

import monai.metrics
import numpy as np
import pytest
import torch
from scipy import ndimage
from support import close, random_map

from lmm_torch import metrics
from lmm_torch._kernels import surfaces

pytestmark = [pytest.mark.usefixtures("backend"), pytest.mark.filterwarnings("ignore")]
sizes = pytest.mark.parametrize("size", [(23, 31), (7, 11, 13)], ids=str)
SCORES = {
    name: getattr(metrics, name)
    for name in ["average_surface_distance", "boundary_iou", "hausdorff_distance", "surface_dice"]
}
SCORES["by_area"] = partial(metrics.surface_dice, by_area=True)
of_contours = pytest.mark.parametrize("name", SCORES)


def pair(size):
    spacing = [(1.0, 1.0, 1.0)[: len(size)], (2.0, 0.5, 1.25)[: len(size)]]
    return *(torch.stack([random_map(size) for _ in range(2)]) for _ in range(2)), spacing


def one_hot(y):
    return torch.nn.functional.one_hot(y, 4).movedim(-1, 1)


@sizes
def test_three_equal_monais(size):
    prediction, target, spacing = pair(size)
    maps = (one_hot(prediction), one_hot(target))
    options = {"include_background": True, "spacing": spacing}
    for asked in ({}, {"percentile": 95}, {"percentile": 40, "directed": True}):
        expected = monai.metrics.compute_hausdorff_distance(*maps, **options, **asked)
        close(
            metrics.hausdorff_distance(prediction, target, 4, spacing=spacing, **asked),
            expected,
            1e-5,
        )
    for asked in ({}, {"symmetric": True}):
        expected = monai.metrics.compute_average_surface_distance(*maps, **options, **asked)
        close(
            metrics.average_surface_distance(prediction, target, 4, spacing, **asked),
            expected,
            1e-5,
        )
    expected = monai.metrics.compute_surface_dice(*maps, [0, 1, 2, 2.6], **options)
    close(metrics.surface_dice(prediction, target, 4, [0, 1, 2, 2.6], spacing), expected, 1e-6)


def test_contours_that_lie_far_apart():
    target = torch.zeros(1, 20, 50, 50).long()
    target[:, :, :3] = 1
    found = metrics.hausdorff_distance(target.flip(2), target, 2, dims=3)
    assert found[0, 1] == 47


@sizes
def test_boundary_iou_by_its_definition(size):
    prediction, target, spacing = pair(size)
    found = metrics.boundary_iou(prediction, target, 4, 2, spacing)
    for n, number in np.ndindex(2, 4):
        padded = [np.pad(y[n] == number, 1) for y in (prediction, target)]
        ours, theirs = (m & (ndimage.distance_transform_edt(m, spacing[n]) <= 2) for m in padded)
        assert found[n, number] == pytest.approx((ours & theirs).sum() / (ours | theirs).sum())


@of_contours
def test_an_absent_class_is_never_perfect(name):
    target = torch.zeros(1, 12, 12).byte()
    prediction = target.clone()
    target[:, 2:4, 2:4] = 1
    prediction[:, 8:, 8:] = 2
    worst = math.inf if "distance" in name else 0
    close(SCORES[name](prediction, target, 4)[0, 1:], torch.tensor([worst, worst, math.nan]))


@of_contours
def test_what_is_ignored_is_no_contour(name):
    target = torch.zeros(1, 20, 20).long()
    target[:, 10:] = 1
    prediction = target.roll(2, 1)
    prediction[:, :2] = 0
    clean = SCORES[name](prediction, target, 2)
    target[:, 15:17, 8:11] = 255
    prediction[:, 15:17, 8:11] = torch.randint(2, (2, 3))
    close(SCORES[name](prediction, target, 2, ignore_index=255), clean)


@of_contours
def test_bad_maps(name):
    score = SCORES[name]
    y = random_map((9, 9))[None]
    with pytest.raises(ValueError, match="prediction holds 7, but classes=4"):
        score(y * 0 + 7, y, 4)
    with pytest.raises(ValueError, match="target holds -1"):
        score(y, y * 0 - 1, 4)
    close(score(y.float(), y.roll(1, 1).float(), 4), score(y, y.roll(1, 1), 4))
    with pytest.raises(TypeError, match="whole numbers"):
        score(y / 4, y, 4)
    with pytest.raises(ValueError, match="one shape"):
        score(y[:, 1:], y, 4)
    with pytest.raises(ValueError, match="spacing"):
        score(y, y, 4, spacing=(1, -1))


@of_contours
@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((1, 3, 4, 5, 6), None), ((2, 6, 5, 5), (1, 1)), ((2, 40, 9), [[0.5], [2.0]])],
)
def test_no_axis_is_scored_as_further_samples(name, shape, spacing):
    y = torch.randint(2, shape)
    with pytest.raises(ValueError, match="for each"):
        SCORES[name](y, y, 2, spacing=spacing)


def test_a_distance_that_equals_its_tolerance_counts():
    target = torch.zeros(1, 12, 12).long()
    target[:, 3:8, 3:8] = 1
    for step in (0.65, 0.7, 0.1, 1.3):
        assert metrics.surface_dice(target.roll(1, 2), target, 2, step, (step, step))[0, 1] == 1


@of_contours
def test_a_band_round_an_object_hides_no_error(name):
    objects = torch.zeros(1, 30, 60).long()
    objects[:, 10:20, 10:20] = objects[:, 10:20, 40:50] = 1
    target = objects.clone()
    target[0][ndimage.binary_dilation(objects[0], iterations=5) & (objects[0] == 0).numpy()] = 255

    def score(prediction):
        return SCORES[name](prediction, target, 2, ignore_index=255)[0, 1].item()

    best, worst = (0, math.inf) if "distance" in name else (1, 0)
    assert score(objects * 0) == worst
    assert score(objects) == score((target > 0).long()) == best
    one_missed = objects * (torch.arange(60) < 30)
    # With no band, the same contours count.
    assert score(one_missed) == pytest.approx(SCORES[name](one_missed, objects, 2)[0, 1])


@of_contours
def test_too_many_classes_are_refused(name):
    y = torch.zeros(1, 4, 4).long()
    with pytest.raises(ValueError, match="at most 1048576"):
        SCORES[name](y, y, 10**9)


@sizes
def test_surface_dice_by_area_equals_monais(size):
    prediction, target, spacing = pair(size)
    noise = torch.randint(4, target.shape)  # It holds every arrangement of corners.
    limits = [0, 1, 2, 2.6]
    for ours in (prediction, noise):
        expected = monai.metrics.compute_surface_dice(
            one_hot(ours), one_hot(target), limits, True, spacing=spacing, use_subvoxels=True
        )
        close(metrics.surface_dice(ours, target, 4, limits, spacing, by_area=True), expected, 1e-5)


def test_several_scores_find_the_distances_once(monkeypatch):
    prediction, target, spacing = pair((23, 31))
    given = (prediction, target, 4)
    expected = {
        "hd": metrics.hausdorff_distance(*given, None, spacing),
        "hd95": metrics.hausdorff_distance(*given, 95, spacing),
        "asd": metrics.average_surface_distance(*given, spacing),
        "assd": metrics.average_surface_distance(*given, spacing, symmetric=True),
        "surface_dice": metrics.surface_dice(*given, 2, spacing),
    }
    spy = mock.Mock(wraps=surfaces._distances)
    monkeypatch.setattr(surfaces, "_distances", spy)
    torch.testing.assert_close(metrics.surface_scores(*given, 2, spacing), expected)
    assert spy.call_count == 2 * 4 * 2
