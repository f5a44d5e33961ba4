"""Measures of each object and distances within them, against scikit-image and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import measure
from support import close, random_map

from lmm_torch import data, labels
from lmm_torch import functional as F

sizes = pytest.mark.parametrize("size", [(23, 31), (7, 11, 13)], ids=str)
SPACING = (0.7, 1.3, 2.0)


def check_against_scikit_image(y, image, spacing):
    table = labels.regions(y, spacing, image=image)
    expected = measure.regionprops(y.numpy(), image.movedim(0, -1).numpy(), spacing=spacing)
    assert table["label"].tolist() == [each.label for each in expected]
    for row, each in enumerate(expected):
        for name in ("intensity_mean", "intensity_min", "intensity_max", "intensity_std"):
            close(table[name][row], each[name], 1e-5)
        assert table["euler_number"][row] == each.euler_number
        close(
            table["axis_lengths"][row, [0, -1]],
            [each.axis_major_length, each.axis_minor_length],
            1e-5,
        )
        if y.dim() == 2 and len(set(spacing)) == 1:
            close(table["perimeter"][row], each.perimeter)
            close(table["orientation"][row], each.orientation, 1e-6)
    return table


@sizes
@pytest.mark.parametrize("spacing", [(0.5, 0.5, 0.5), SPACING])
@pytest.mark.usefixtures("backend")
def test_regions_equal_scikit_images(size, spacing):
    check_against_scikit_image(
        3 * random_map(size, 5, 0.7), torch.rand(2, *size), spacing[: len(size)]
    )


def test_real_nuclei(real_data):
    picture, label = (real_data / "nuclei" / kind / "dna-0.png" for kind in ("images", "labels"))
    image = data.read_image(picture).expand(2, -1, -1)
    check_against_scikit_image(F.label(data.read_mask(label)), image, (1, 1))


def test_surface_areas_and_longest_axes_in_a_volume():
    places = np.moveaxis(np.indices((31, 31, 31)), 0, -1) * SPACING - (10, 20, 30)
    axis = np.array([0.48, -0.6, 0.64])
    along = places @ axis
    inside = (along / 12) ** 2 + (np.square(places).sum(-1) - along**2) / 25 < 1
    y = torch.from_numpy(inside * (1 + (along > 7)))
    table = labels.regions(y, SPACING, columns=["perimeter"])
    for row in range(2):
        mesh = measure.marching_cubes(np.pad(y == row + 1, 1) * 1.0, 0.5, spacing=SPACING)
        assert table["perimeter"][row].item() == pytest.approx(
            measure.mesh_surface_area(*mesh[:2]), 0.01
        )
    close(labels.regions(y > 0, SPACING, columns="orientation")["orientation"][0], axis, 0.03)


def test_a_perimeter_follows_pixels_that_are_not_square():
    y = torch.nn.functional.pad(torch.ones(11, 21), (1,) * 4)
    assert labels.regions(y, (2, 0.5), columns=["perimeter"])["perimeter"].item() == near(60)


def near(expected):
    return pytest.approx(expected, 0.02)


def test_a_batch_is_its_images_and_only_what_is_asked_is_computed(monkeypatch):
    y = torch.stack([random_map((9, 11)) * (n != 1) for n in range(3)])[:, None]
    image = torch.rand(3, 4, 9, 11)
    spacing = [(1, 1), (2, 2), (3, 1)]
    table = labels.regions(y, spacing, image=image, ignore_index=2)
    for n in (0, 2):
        alone = labels.regions(y[n] * (y[n] != 2), spacing[n], image=image[n])
        for name in alone.keys() - {"sample"}:
            close(table[name][table["sample"] == n], alone[name])
    empty = labels.regions(y[1], image=image[1])
    assert {k: x.shape for k, x in empty.items()} == {k: x[:0].shape for k, x in table.items()}
    flat = labels.flat_columns(table)
    assert {column.shape for column in flat.values()} == {table["label"].shape}
    close(table["intensity_mean"][:, 3], flat["intensity_mean_3"])
    monkeypatch.setattr("lmm_torch._kernels.connected.properties.perimeters", None)
    assert list(labels.regions(y, image=image, columns=["euler_number"])) == [
        "sample",
        "label",
        "euler_number",
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"image": torch.rand(2, 3, 9, 10)}, "size of y"),
        ({"image": torch.rand(3, 3, 9, 11)}, "size of y"),
        ({"columns": ["intensity_max"]}, "needs an image"),
        ({"columns": ["solidity"]}, "must be one of"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        labels.regions(torch.ones(2, 1, 9, 11), **options)


@sizes
@pytest.mark.parametrize("ignore_index", [None, 2])
@pytest.mark.usefixtures("backend")
def test_distance_by_a_transform_for_each_value(size, ignore_index):
    y = torch.stack([random_map(size, 5), random_map(size, 3, 4)])
    spacing = SPACING[: len(size)]
    expected, scaled = np.zeros((2, *y.shape))
    for n, image in enumerate(y.numpy()):
        for value in set(np.unique(image)) - {0, ignore_index}:
            own = image == value
            inside = ndimage.distance_transform_edt(own | (image == ignore_index), spacing)[own]
            expected[n, own], scaled[n, own] = inside, inside / inside.max()
    close(labels.distance(y, spacing, ignore_index=ignore_index), expected, 1e-5)
    close(labels.distance(y, spacing, ignore_index=ignore_index, normalize=True), scaled, 1e-5)


def test_distance_across_a_wide_ignored_area_and_in_a_full_image():
    y = torch.tensor([1] + [9] * 99 + [0])
    assert labels.distance(y, ignore_index=9)[0] == 100
    assert (labels.distance(torch.ones(4, 5)) == math.inf).all()
    assert (labels.distance(torch.ones(4, 5), normalize=True) == 1).all()


@sizes
@pytest.mark.usefixtures("backend")
def test_gap_weights_by_a_transform_for_each_object(size):
    mask = random_map(size, 6, 1) == 1
    objects = F.label(mask, dims=len(size))
    spacing = SPACING[: len(size)]
    far = [ndimage.distance_transform_edt(objects != n + 1, spacing) for n in range(objects.max())]
    expected = np.exp(-(np.sort(far, 0)[:2].sum(0) ** 2) / (2 * 1.5**2)) * ~mask.numpy()
    for given in (mask, objects * 10**12):
        close(labels.gap_weights(given, 1.5, spacing), expected, 1e-6)
    assert not labels.gap_weights(objects * (objects < 3), 50, spacing, ignore_index=2).any()
    with pytest.raises(ValueError, match="sigma"):
        labels.gap_weights(mask, 0, spacing)
