"""Tidying and splitting masks."""

import torch

from lmm_torch import functional as F
from lmm_torch import labels, segmentation


def test_touching_discs_are_split_and_an_ellipse_is_not():
    rows, columns = torch.meshgrid(torch.arange(50.0), torch.arange(110.0), indexing="ij")
    left, right = (torch.hypot(rows - 25, columns - x) < 12 for x in (16, 36))
    ellipse = torch.hypot((rows - 25 - (columns - 80) / 3) / 9, (columns - 80) / 22) < 1
    objects = labels.split(left | right | ellipse)
    assert objects.max() == 3
    assert len(objects[ellipse].unique()) == len(objects[left & ~right].unique()) == 1
    assert F.label(labels.parted(left | right | ellipse)).max() == 3


def test_a_speck_takes_the_class_around_it():
    label = torch.zeros(2, 9, 12, dtype=torch.int64)
    label[0, :, :6] = 2
    expected = label.clone()
    label[0, 4, 2] = label[0, 4, 9] = label[1, 4, 2] = 1
    assert torch.equal(segmentation.clean(label, min_area=3, dims=2), expected)


def test_volumes_are_cleaned():
    y = torch.zeros(2, 9, 9, 9).long()
    y[:, 1:8, 1:8, 1:8] = 2
    expected = y.clone()
    y[0, 4, 4, 4] = 0
    y[1, 4, 4, 4] = y[1, 0, 0, 0] = 1
    assert torch.equal(segmentation.clean(y, 2, 1, dims=3), expected)
