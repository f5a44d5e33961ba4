"""The manual's rows on label maps, each on inputs on which a difference would show."""

import monai
import numpy as np
import pytest
import skimage
import torch
from scipy import ndimage
from support import close, random_map

from lmm_torch import functional as F
from lmm_torch import labels, nn, probes

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]


@pytest.fixture(params=[(31, 37), (9, 11, 13)], ids=str)
def y(request):
    """Classes that touch, with specks that meet at corners."""
    blobs = random_map(request.param)
    return torch.where(torch.rand(blobs.shape) < 0.15, torch.randint(4, blobs.shape), blobs)


def theirs(transform, y):
    return transform(y[None].clone())[0].as_subclass(torch.Tensor).long()


@pytest.mark.parametrize(
    ("ours", "peer"),
    [
        (nn.HausdorffLoss, monai.losses.HausdorffDTLoss),
        (lambda **o: nn.CLDiceLoss(3, **o), monai.losses.SoftclDiceLoss),
    ],
)
def test_monais_losses_count_the_background(y, ours, peer):
    given = torch.randn(1, 4, *y.shape), y[None, None]
    expected = peer(include_background=True, softmax=True, to_onehot_y=True)(*given)
    close(ours(from_logits=True, include_background=True)(*given), expected, 1e-5)
    assert abs(ours(from_logits=True)(*given) - expected) > 1e-4


def test_kervadecs_inner_distances_are_one_less(y):
    inside = (y == 1).numpy()
    distances = ndimage.distance_transform_edt(~inside)
    distances[inside] = 1 - ndimage.distance_transform_edt(inside)[inside]
    probabilities, target = torch.rand(1, 1, *y.shape), (y == 1)[None, None]
    found = nn.BoundaryLoss()(probabilities, target) + (probabilities * target).mean()
    close(found, (probabilities.numpy() * distances).mean(), 1e-5)


def test_skeleton_recall_thins_each_class_by_itself():
    y = torch.zeros(1, 30, 60).long()
    y[:, 4:15, 3:57], y[:, 15:26, 3:57] = 1, 2
    prediction = torch.zeros(1, 3, 30, 60)
    prediction[:, 1, 7:12], prediction[:, 2, 18:23] = 1, 1
    union = skimage.morphology.skeletonize((y[0] > 0).numpy())
    tubes = ndimage.binary_dilation(union, iterations=2) * y[0].numpy()
    assert np.mean([prediction[0, n].numpy()[tubes == n].mean() for n in (1, 2)]) < 0.2
    assert 1 - nn.SkeletonRecallLoss()(prediction, y) > 0.8


def test_monai_removes_small_objects_by_the_cross(y):
    assert theirs(monai.transforms.RemoveSmallObjects(4), y).equal(y)
    y = (y == 1).long()
    expected = theirs(monai.transforms.RemoveSmallObjects(4), y)
    close(labels.remove_small(y, 5, footprint=probes.diamond(1, y.dim())), expected)
    assert not torch.equal(labels.remove_small(y, 5, dims=y.dim()), expected)


def test_monai_keeps_the_same_largest_components(y):
    expected = theirs(monai.transforms.KeepLargestConnectedComponent(), y)
    close(labels.keep_largest(y, dims=y.dim()), expected)


def test_monais_holes_leak_through_corners_and_lose_other_classes(y):
    mask = (y > 0).long()
    found = labels.fill_holes(mask, dims=y.dim())
    close(found, theirs(monai.transforms.FillHoles(connectivity=1), mask))
    diamond = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    assert (
        theirs(monai.transforms.FillHoles(), diamond)[1, 1],
        labels.fill_holes(diamond)[1, 1],
    ) == (0, 1)
    ring = torch.tensor([[1, 1, 1], [1, 2, 1], [1, 1, 1]])
    assert theirs(monai.transforms.FillHoles(connectivity=1), ring)[1, 1] == 1
    assert labels.fill_holes(ring)[1, 1] == 2


def test_ties_are_scipys_at_a_spacing_of_one_and_else_as_near(y):
    mask = y > 0
    nearest = ndimage.distance_transform_edt(mask, return_indices=True)[1]
    close(F.distance_transform(mask, dims=y.dim(), return_indices=True)[1], nearest)
    close(labels.fill_nearest(y, mask, dims=y.dim()), y[tuple(nearest)])
    close(labels.expand(y, 2, dims=y.dim()), skimage.segmentation.expand_labels(y.numpy(), 2))
    distances, indices = F.distance_transform(mask, [0.7] * y.dim(), return_indices=True)
    expected = ndimage.distance_transform_edt(mask, 0.7)
    close(distances, expected, 1e-5)
    close(0.7 * (indices - torch.tensor(np.indices(y.shape))).float().norm(dim=0), expected, 1e-5)
