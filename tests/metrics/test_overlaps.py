"""Dice in its three kinds, and how every metric reads masks in channels."""

import monai.metrics
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.morphology import skeletonize
from support import close, random_map

from lmm_torch import data, metrics
from lmm_torch import functional as F

pytestmark = pytest.mark.filterwarnings("ignore")
sizes = pytest.mark.parametrize("size", [(23, 31), (7, 11, 13)], ids=str)
BY_CLASS = "average_surface_distance betti_error betti_matching_error boundary_iou cldice"
BY_CLASS += " component_dice dice hausdorff_distance surface_dice"
by_class = pytest.mark.parametrize("name", BY_CLASS.split())


def pair(size, smooth=1.0):
    return [torch.stack([random_map(size, 4, smooth)[None] for _ in range(2)]) for _ in range(2)]


def one_hot(y):
    return torch.nn.functional.one_hot(y[:, 0], 4).movedim(-1, 1)


@sizes
@pytest.mark.usefixtures("backend")
def test_dice_equals_monais(size):
    prediction, target = pair(size)
    expected = monai.metrics.compute_dice(one_hot(prediction), one_hot(target))
    close(metrics.dice(prediction, target, 4), expected, 1e-6)


@sizes
def test_cldice_by_its_definition(size):
    prediction, target = pair(size)
    found = metrics.cldice(prediction, target, 4)
    for n, number in np.ndindex(2, 4):
        ours, theirs = prediction[n, 0] == number, target[n, 0] == number
        precision = theirs[F.thin(ours, len(size))].float().mean()
        recall = ours[F.thin(theirs, len(size))].float().mean()
        close(found[n, number], (2 / (1 / precision + 1 / recall)), 1e-6)


def test_cldice_of_real_vessels_is_near_that_by_scikit_image(real_data):
    folders = (real_data / "DRIVE/test" / name for name in ("1st_manual", "2nd_manual"))
    first, second = (data.read_mask(data.list_images(folder)[0]) for folder in folders)
    shares = [
        b.numpy()[skeletonize(a.numpy())].mean() for a, b in [(first, second), (second, first)]
    ]
    expected = 2 * np.prod(shares) / sum(shares)
    assert metrics.cldice(second, first).item() == pytest.approx(expected, abs=0.01)


@sizes
@pytest.mark.usefixtures("backend")
def test_component_dice_by_a_distance_transform_for_each_component(size):
    prediction, target = pair(size)
    # No two distances are equal at these steps, bar mirror images.
    spacing = (1, 2**0.5 + 0.1, np.pi / 2)[: len(size)]
    found = metrics.component_dice(prediction, target, 4, spacing)
    for n, number in np.ndindex(2, 4):
        ours, theirs = (y[n, 0].numpy() == number for y in (prediction, target))
        parts, count = ndimage.label(theirs, np.ones((3,) * len(size)))
        far = np.stack(
            [ndimage.distance_transform_edt(parts != k + 1, spacing) for k in range(count)]
        )
        is_near = far <= far.min(0) + 1e-9
        # A tie may fall either way.
        bounds = [
            np.mean(
                [
                    2 * (c & ours & theirs).sum() / ((c & ours).sum() + (c & theirs).sum())
                    for c in cells
                ]
            )
            for cells in (is_near, is_near & (is_near.sum(0) == 1))
        ]
        assert bounds[0] - 1e-6 <= found[n, number] <= bounds[1] + 1e-6


@pytest.mark.parametrize("name", ["cldice", "component_dice", "dice"])
def test_absent_classes_and_ignored_pixels(name):
    target = torch.zeros(1, 12, 12).byte()
    prediction = target.clone()
    target[:, 2:4, 2:4] = 1
    prediction[:, 8:, 8:] = 2
    target[:, 5, :4] = prediction[:, 5] = 3
    target[:, 5, 4:] = 255
    found = getattr(metrics, name)(prediction, target, 50, ignore_index=255)[0]
    assert found[1:4].tolist() == [0, 0, 1]
    assert found[4:].isnan().all()


@sizes
@by_class
def test_one_hot_maps_score_as_their_class_numbers(size, name):
    score = getattr(metrics, name)
    prediction, target = pair(size)
    expected = score(prediction, target, 4)
    for dtype in (torch.bool, torch.float32):
        close(score(one_hot(prediction).to(dtype), one_hot(target).to(dtype)), expected)
    close(score(one_hot(prediction), one_hot(target), include_background=False), expected[:, 1:])
    close(score(prediction, target, 4, include_background=False), expected[:, 1:])


@by_class
def test_regions_may_overlap_and_have_their_own_spacing(name):
    score = getattr(metrics, name)
    prediction, target = (torch.cat([y > 0, y > 1, y > 2], 1) for y in pair((23, 31)))
    spacing = [(1, 1), (0.5, 2)]
    found = score(prediction, target, spacing=spacing)
    for n, channel in np.ndindex(2, 3):
        alone = score(prediction[n, channel], target[n, channel], 2, spacing=spacing[n])
        close(found[n, channel], alone[0, 1])
    with pytest.raises(ValueError, match="give classes"):
        score(2 * prediction, target)
