"""Label maps against SciPy and scikit-image, value by value, by the kernels and in plain torch."""

import math

import numpy as np
import pytest
import skimage
import torch
from scipy import ndimage
from support import random_map

from lmm_torch import functional as F
from lmm_torch import labels, probes

SIZES = [(23, 31), (1, 9), (7, 11, 13)]
VOID = 9
pytestmark = pytest.mark.usefixtures("backend")
sizes = pytest.mark.parametrize("size", SIZES, ids=str)


def spacings(size):
    return [(1.0, 1.0, 1.0)[: len(size)], (2.0, 0.5, 1.25)[: len(size)]]


def edt(mask, spacing):
    if mask.all():
        return np.full(mask.shape, np.inf)
    return ndimage.distance_transform_edt(mask, spacing)


def equal(found, expected):
    np.testing.assert_array_equal(found.numpy(), expected)


@sizes
@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_pieces_are_scikit_images(size, dtype):
    y = torch.stack([random_map(size), torch.randint(3, size)])
    for footprint, reach in ((None, len(size)), (probes.diamond(1, len(size)), 1)):
        found = F.label(y, footprint, dims=len(size), dtype=dtype)
        assert found.dtype == dtype
        equal(found, [skimage.measure.label(each.numpy(), connectivity=reach) for each in y])
    ignored = F.label(y[0], dims=len(size), ignore_index=2)
    equal(ignored, skimage.measure.label((y[0] * (y[0] != 2)).numpy()))


def test_a_spiral_is_one_piece():
    rows, columns = torch.meshgrid([torch.arange(-150.0, 151)] * 2, indexing="ij")
    turn = torch.hypot(rows, columns) / 6 - torch.atan2(rows, columns) / (2 * math.pi)
    spiral = (turn % 1 < 0.5) & (torch.hypot(rows, columns) < 148)
    equal(F.label(spiral), ndimage.label(spiral, np.ones((3, 3)))[0])
    equal(F.label(spiral * 3), ndimage.label(spiral, np.ones((3, 3)))[0])


@sizes
def test_nearest_indices_are_scipys(size):
    mask = torch.rand(2, *size) > 0.1
    mask[..., 0, 3] = False
    found, indices = F.distance_transform(mask, spacings(size), return_indices=True)
    for n, spacing in enumerate(spacings(size)):
        distances, nearest = ndimage.distance_transform_edt(mask[n], spacing, return_indices=True)
        np.testing.assert_allclose(found[n], distances, 1e-6)
        equal(indices[n], nearest)
    assert (F.distance_transform(torch.ones(3, 4).bool(), return_indices=True)[1] == -1).all()


@sizes
@pytest.mark.parametrize("distance", [0, 1, 2.5, 30])
def test_expand_is_scikit_images(size, distance):
    y = torch.randint(1, 999, (2, *size)) * (torch.rand(2, *size) < 0.15)
    y[..., 0, 0] = 5
    found = labels.expand(y, distance, spacings(size))
    for n, spacing in enumerate(spacings(size)):
        equal(found[n], skimage.segmentation.expand_labels(y[n].numpy(), distance, spacing))


@pytest.mark.parametrize("distance", [2, math.inf])
def test_what_is_ignored_neither_grows_nor_is_eaten(distance):
    y = random_map((23, 31))
    y[torch.rand(y.shape) < 0.2] = VOID
    expected = skimage.segmentation.expand_labels((y * (y != VOID)).numpy(), distance)
    equal(labels.expand(y, distance, ignore_index=VOID), np.where(y == VOID, VOID, expected))
    assert not labels.expand(torch.zeros(30, 30).long(), distance).any()


@sizes
@pytest.mark.parametrize("distance", [1, 2.5])
@pytest.mark.parametrize("void", [None, VOID])
def test_bands_follow_each_values_distance(size, distance, void):
    y = torch.stack([random_map(size) for _ in range(2)])
    y[torch.rand(y.shape) < (0.3 if void else 0.01)] = VOID
    band = np.zeros(y.shape, bool)
    for n, spacing in enumerate(spacings(size)):
        for value in set(y[n].unique().tolist()) - {void}:
            own = y[n].numpy() == value
            band[n] |= own & (edt(own | (y[n].numpy() == void), spacing) <= distance)
    options = (distance, spacings(size))
    equal(labels.boundary(y, *options, ignore_index=void), band)
    equal(labels.shrink(y, *options, ignore_index=void), np.where(band, 0, y))
    equal(labels.trimap(y, *options, ignore_index=void or 255), np.where(band, void or 255, y))


def test_the_default_boundary_is_scikit_images():
    y = random_map((23, 31))
    equal(labels.boundary(y), skimage.segmentation.find_boundaries(y.numpy()))


@sizes
def test_filling_from_the_nearest(size):
    y = random_map(size) + 1
    unknown = torch.rand(size) < 0.6
    unknown[..., 0] = False
    nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    expected = y.numpy()[tuple(nearest)]
    dims = len(size)
    equal(labels.fill_nearest(y, unknown, dims=dims), expected)
    equal(labels.fill_nearest(y * ~unknown, dims=dims), expected)
    voided = (y - 1).masked_fill(unknown, VOID)
    equal(labels.fill_nearest(voided, dims=dims, ignore_index=VOID), expected - 1)


@sizes
@pytest.mark.parametrize("scale", [1, 10**12])
def test_large_pieces_stay(size, scale):
    y = torch.stack([random_map(size, smooth=0.6) for _ in range(2)])
    largest, large = y.numpy().copy(), y.numpy().copy()
    for n, spacing in enumerate(spacings(size)):
        for value in (1, 2):
            components, count = ndimage.label(y[n] == value, np.ones((3,) * len(size)))
            areas = np.bincount(components.ravel(), minlength=count + 1)[1:]
            largest[n][np.isin(components, np.argsort(-areas, kind="stable")[2:] + 1)] = 0
            large[n][np.isin(components, np.flatnonzero(areas * math.prod(spacing) < 5) + 1)] = 0
    y = y * scale
    equal(labels.keep_largest(y, 2, dims=len(size), ignore_index=3 * scale), largest * scale)
    equal(labels.remove_small(y, 5, spacings(size), ignore_index=3 * scale), large * scale)


@sizes
def test_holes_of_a_mask_are_scipys(size):
    mask = torch.rand(2, *size) < 0.7
    equal(labels.fill_holes(mask, dims=len(size)), [ndimage.binary_fill_holes(m) for m in mask])


def test_a_hole_takes_the_innermost_value_and_eats_none():
    y = torch.zeros(15, 21).long()
    for value, margin in ((1, 1), (0, 2), (2, 4), (0, 5)):
        y[margin:-margin, margin : 15 - margin] = value
    y[2, 7] = 3
    y[7, 7] = VOID
    y[6:9, 15:18] = torch.tensor([[4, 4, 4], [4, 0, 5], [5, 5, 5]])
    expected = y.clone()
    for value in (2, 1):
        expected[torch.from_numpy(ndimage.binary_fill_holes(y == value)) & (expected == 0)] = value
    equal(labels.fill_holes(y, ignore_index=VOID), expected)
    equal(labels.fill_holes(y, 50, (1, 2)), torch.where(expected == 1, y, expected))
    equal(labels.fill_holes(y, 49, (1, 2)), y)


@sizes
@pytest.mark.parametrize("scale", [1, 100_000])
def test_regions_are_scikit_images(size, scale):
    y = torch.stack([random_map(size) for _ in range(2)])
    table = labels.regions(y * scale, spacings(size), ignore_index=2 * scale)
    rows = [
        (n, region)
        for n, spacing in enumerate(spacings(size))
        for region in skimage.measure.regionprops((y * (y != 2))[n].numpy(), spacing=spacing)
    ]
    equal(table["sample"], [n for n, _ in rows])
    equal(table["label"], [region.label * scale for _, region in rows])
    for name in ("area", "centroid", "bbox"):
        np.testing.assert_allclose(table[name], [region[name] for _, region in rows])


@pytest.mark.parametrize(
    "name", [name for name in labels.__all__ if "_morphology" in getattr(labels, name).__module__]
)
def test_types_and_empty_maps(name):
    def call(y, **options):
        return getattr(labels, name)(y, *[3] * (name == "remove_small"), **options)

    y = random_map((9, 11))
    for dtype in (torch.uint8, torch.uint16, torch.float32):
        found = call(y.to(dtype).T)
        assert found.dtype == (torch.bool if name == "boundary" else dtype)
        equal(found, call(y.T.contiguous()))
    equal(call(y > 1), call((y > 1).long()))
    assert call(y[None][:0], dims=2).shape == (0, 9, 11)
    assert not call(y * 0).any()
    with pytest.raises(TypeError, match="whole numbers"):
        call(y + 0.5)
    with pytest.raises(ValueError, match="dims"):
        call(y.expand(2, 2, 9, 11))


def test_an_ignore_index_that_bytes_cannot_hold_is_not_wrapped_round():
    y = torch.tensor([255, 0, 0], dtype=torch.uint8)
    assert labels.expand(y, ignore_index=-1).tolist() == [255, 255, 0]
    with pytest.raises(ValueError, match="cannot hold"):
        labels.trimap(y, ignore_index=-100)
    assert labels.regions(y * 0)["centroid"].shape == (0, 1)


@pytest.mark.parametrize(
    "spacing",
    [(1, 0), (1, math.nan), "12", [], [(1, 1)] * 3, [(1, 1), (1,)], (1, 1, 1, 1)],
    ids=str,
)
def test_a_bad_spacing(spacing):
    with pytest.raises(ValueError, match="spacing"):
        labels.expand(torch.zeros(2, 5, 5).long(), 1, spacing)


def test_an_ellipsoid_is_what_one_pixel_expands_to():
    spacing = (2.1, 0.7, 0.3)
    found = probes.ellipsoid(2.1, spacing)
    assert found.shape == (3, 7, 15)
    far = np.ones(found.shape)
    far[1, 3, 7] = 0
    equal(found, ndimage.distance_transform_edt(far, spacing) < 2.1001)


@pytest.mark.slow
def test_threads_share_a_large_map(threads):
    threads(2)
    y = random_map((45, 55)).repeat_interleave(25, 0).repeat_interleave(25, 1)
    equal(F.label(y), skimage.measure.label(y.numpy()))
    equal(labels.expand(y, 2), skimage.segmentation.expand_labels(y.numpy(), 2))


def test_ids_beyond_int64_are_refused_and_the_rest_are_exact():
    y = torch.tensor([2**63 - 1, 0, 2**63, 2**64 - 1], dtype=torch.uint64)
    assert labels.regions(y[:2])["label"].tolist() == [2**63 - 1]
    assert labels.expand(y[:2], ignore_index=2**64 - 1).tolist() == [2**63 - 1] * 2
    with pytest.raises(ValueError, match="beyond int64"):
        labels.regions(y[:3])
    with pytest.raises(ValueError, match="beyond int64"):
        labels.expand(y[1::2], ignore_index=2**64 - 1)


@pytest.mark.parametrize("batch", [1, 2])
def test_a_bool_volume_is_never_cleaned_slice_by_slice(batch):
    y = torch.zeros(batch, 6, 9, 9, dtype=torch.bool)
    y[:, :3, :4, :4] = y[:, 5, 8, 8] = True
    for operator in (labels.keep_largest, F.label, F.fill_holes, F.distance_transform, F.thin):
        with pytest.raises(ValueError, match="pass dims"):
            operator(y)
    assert labels.keep_largest(y, dims=3).sum() == batch * 48


@pytest.mark.parametrize("batch", [1, 2, 3])
def test_a_spacing_that_may_be_transposed_is_refused(batch):
    y = torch.ones(batch, 1, 3, 3).long()
    collated = torch.utils.data.default_collate([(3.0, 0.5)] * batch)
    with pytest.raises(ValueError, match=r"torch.stack\(spacing, 1\)"):
        labels.regions(y, collated)
    assert labels.regions(y, torch.stack(collated, 1))["centroid"].tolist() == [[3, 0.5]] * batch


def test_pictures_are_no_volumes_of_one_slice():
    ring = torch.ones(2, 1, 3, 3).long()
    ring[..., 1, 1] = 0
    with pytest.raises(ValueError, match="volumes of one slice"):
        labels.fill_holes(ring, spacing=(0.3, 0.3, 1))
    assert labels.fill_holes(ring, spacing=(0.3, 0.3)).all()
    equal(labels.fill_holes(ring, spacing=(0.3, 0.3, 1), dims=3), ring)


@pytest.mark.parametrize("name", ["boundary", "expand", "shrink", "trimap"])
@pytest.mark.parametrize("spacing", [(3, 3, 3), (0.2, 0.2, 5)], ids=str)
def test_with_no_distance_the_direct_neighbours_count(name, spacing):
    y = random_map((7, 9, 11))
    equal(getattr(labels, name)(y, spacing=spacing), getattr(labels, name)(y, 1, dims=3))


@pytest.mark.parametrize("distance", [1e200, math.inf, 10**400])
def test_any_distance_is_taken(distance):
    y = torch.tensor([[0, 0, 0], [0, 0, 7]])
    assert (labels.expand(y, distance) == 7).all()
    assert labels.boundary(y, distance).all()


@pytest.mark.parametrize("size", [(31, 37), (9, 11, 13)], ids=str)
@pytest.mark.parametrize("together", [False, True])
def test_keep_largest_of_some_classes(size, together):
    y = random_map(size, 5, 0.7)
    expected = y.clone()
    for group in [[1, 3]] if together else [[1], [3]]:
        parts = ndimage.label(np.isin(y, group), np.ones((3,) * len(size)))[0]
        expected[(parts > 0) & (parts != np.bincount(parts.ravel())[1:].argmax() + 1)] = 0
    options = {"together": together, "dims": len(size)}
    equal(labels.keep_largest(y.byte(), classes=[1, 3, 258], **options), expected)
    equal(labels.keep_largest(y * (y != 2), ignore_index=4, **options), expected * (y != 2))
    with pytest.raises(ValueError, match="each of classes"):
        labels.keep_largest(y, classes=[0], **options)
