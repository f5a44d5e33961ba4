"""Which axes are spatial, for every operator on whole pictures."""

import pytest
import torch
from scipy import ndimage
from support import INF, close

from lmm_torch import functional as F
from lmm_torch import labels, segmentation

ON_MASKS = [F.label, F.distance_transform, F.signed_distance, F.thin, F.fill_holes]
ON_MASKS += [F.regional_maxima, F.regional_minima, labels.split, labels.parted]
OPERATORS = {operator.__name__: operator for operator in ON_MASKS} | {
    "area_opening": lambda m, **o: F.area_opening(m, 9, **o),
    "area_closing": lambda m, **o: F.area_closing(m, 9, **o),
    "path_opening": lambda m, **o: F.path_opening(m, 4, **o),
    "skeleton": lambda m, **o: F.skeleton(m, 2, **o),
    "reconstruction": lambda m, **o: F.reconstruction(m & m.flip(-1) & m.flip(-2), m, **o),
    "h_dome": lambda m, **o: F.h_dome(m.cumsum(-1) % 5, 2, M=INF, **o),
    "h_minima": lambda m, **o: F.h_minima(m.cumsum(-1) % 5, 2, M=INF, **o),
    "parabolic": lambda m, **o: F.parabolic_dilation(9 * m, 1, M=INF, **o),
    "watershed": lambda m, **o: F.watershed(m, m.cumsum(-1) * m, **o),
    "clean": lambda m, **o: segmentation.clean(m, 9, 2, **o),
}


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_the_shape_decides_or_dims_is_asked_for(operator):
    mask = torch.rand(5, 8, 9) > 0.6
    with pytest.raises(ValueError, match="dims"):
        operator(mask)
    pictures = torch.stack([operator(picture) for picture in mask])
    close(operator(mask, dims=2), pictures)
    close(operator(mask[:3]), pictures[:3])
    close(operator(mask[:, None])[:, 0], pictures)
    close(operator(mask[None, None])[0, 0], operator(mask, dims=3))


def test_volumes_equal_scipys():
    mask = torch.rand(5, 8, 9) > 0.9
    close(F.label(mask, dims=3), ndimage.label(mask, torch.ones(3, 3, 3))[0])
    close(
        F.distance_transform(~mask[None, None])[0, 0], ndimage.distance_transform_edt(~mask), 1e-5
    )


def test_a_batch_of_labelled_volumes_is_not_cleaned_by_slices():
    label = torch.zeros(2, 6, 8, 8, dtype=torch.int64)
    label[:, :, 2:4, 2:4] = 2
    with pytest.raises(ValueError, match="dims"):
        segmentation.clean(label, min_area=10)
    assert torch.equal(segmentation.clean(label, min_area=10, dims=3), label)


def test_dims_must_agree_with_a_footprint():
    with pytest.raises(ValueError, match="footprint has 2"):
        F.label(torch.ones(4, 4, 4).bool(), torch.ones(3, 3).bool(), dims=3)
