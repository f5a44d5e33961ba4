"""Tidying and splitting masks."""

import pytest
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


@pytest.mark.parametrize("radius", [6, 20, 60])
def test_splitting_follows_the_objects_size(radius):
    rows, columns = torch.meshgrid([torch.arange(8.0 * radius) / radius] * 2, indexing="ij")

    def disc(y, x, size=1.0):
        return torch.hypot(rows - y, columns - x) < size

    touching = disc(1.5, 1.5) | disc(1.5, 3.3)
    waisted = disc(4, 1.5) | disc(4, 2.7)
    with_a_bump = disc(6.5, 1.5) | disc(6.5, 2.7, 0.3)
    objects = labels.split(touching | waisted | with_a_bump)
    assert [len(objects[each].unique()) for each in (touching, waisted, with_a_bump)] == [2, 1, 1]


def test_balls_are_split_at_their_spacing():
    places = torch.stack(torch.meshgrid([torch.arange(n) for n in (9, 24, 44)], indexing="ij"), -1)
    centres = torch.tensor([[12, 12, 12], [12, 12, 30]]).view(2, 1, 1, 1, 3)
    far = (places * torch.tensor([3.0, 1, 1]) - centres).norm(dim=-1)
    objects = labels.split(far.amin(0) < 10, spacing=(3, 1, 1))
    assert [objects[each < 8].unique().tolist() for each in far] == [[1], [2]]
