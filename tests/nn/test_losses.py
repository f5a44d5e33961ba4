"""The losses that mind a mask's shape, against their definitions."""

import pytest
import torch
from scipy import ndimage
from support import close

from lmm_torch import MorphologyWarning, nn
from lmm_torch import functional as F


def test_the_boundary_loss_weighs_by_scipys_distances():
    target = torch.rand(3, 1, 9, 9) < 0.4
    target[1], target[2] = False, True
    probabilities = torch.rand(3, 1, 9, 9)
    mask = target[0, 0].numpy()
    distances = ndimage.distance_transform_edt(~mask) - ndimage.distance_transform_edt(mask)
    close(F.signed_distance(target[0, 0]), distances, 1e-5)
    expected = (probabilities[0, 0].numpy() * distances).mean() / 3
    close(nn.BoundaryLoss()(probabilities, target), expected, 1e-5)


def test_doubtful_maps_for_a_loss():
    square = torch.nn.functional.pad(torch.ones(1, 1, 30, 30), (2, 2, 2, 2))
    with pytest.raises(ValueError, match="channel axis"):
        nn.CLDiceLoss()(*torch.rand(2, 2, 16, 16))
    with pytest.warns(MorphologyWarning, match="thicker"):
        nn.CLDiceLoss()(square, square)
