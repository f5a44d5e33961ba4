"""What each random transform does to a picture, over many draws."""

import pytest
import torch
from torchvision import tv_tensors

from lmm_torch.data import transforms

KINDS = [name for name in transforms.__all__ if name.startswith("Random")]
KINDS.remove("RandomMaskFaults")


def picture():
    return 0.4 + 0.2 * torch.rand(3, 48, 48)


def draws(transform, image, count=60):
    return torch.stack([transform(image) for _ in range(count)])


def changed(results, image):
    return (results - image).abs().flatten(1).amax(1) > 0.01


@pytest.mark.parametrize("name", KINDS)
def test_p_is_how_often_the_picture_changes(name):
    kind = getattr(transforms, name)
    image = picture()
    always, half, never = (changed(draws(kind(p), image), image).float() for p in (1, 0.5, 0))
    assert always.mean() > 0.65
    assert 0.2 < half.mean() < 0.7
    assert not never.any()


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("shape", [(3, 1, 1), (1, 2, 5), (5, 4, 3)])
def test_tiny_pictures_of_any_bands_stay_pictures(name, shape):
    results = draws(getattr(transforms, name)(), torch.rand(shape), 30)
    assert results.shape[1:] == shape
    assert 0 <= results.min() <= results.max() <= 1


def test_lighting_only_takes_light_away_and_keeps_8_bit_levels():
    image = picture()
    results = draws(transforms.RandomLighting(), image)
    ratios = results.mean((1, 2, 3)) / image.mean()
    assert ratios.max() < 1.01
    assert ratios.median() < 0.3
    assert (results * 255 - (results * 255).round()).abs().max() < 1e-3


@pytest.mark.parametrize("kind", [transforms.RandomNight, transforms.RandomFaults])
def test_night_and_faults_mostly_darken_and_add_noise(kind):
    results = draws(kind(), torch.full((3, 48, 48), 0.5))
    assert results.mean((1, 2, 3)).median() < 0.35
    assert results.diff().abs().mean((1, 2, 3)).quantile(0.75) > 0.3 / 255


def test_tone_moves_the_brightness_and_keeps_the_order_of_greys():
    results = draws(transforms.RandomTone(), torch.linspace(0.1, 0.6, 9).expand(3, 1, 9))
    assert results.diff().min() >= 0
    assert results.mean((1, 2, 3)).std() > 0.08


def test_camera_tints_a_grey_picture():
    results = draws(transforms.RandomCamera(), torch.full((3, 16, 16), 0.5))
    assert (results.mean((2, 3)).std(1) > 0.02).float().mean() > 0.4


def test_spots_are_dark_or_bright_and_leave_the_rest():
    change = draws(transforms.RandomSpots(), torch.full((3, 96, 96), 0.5)) - 0.5
    assert change.min() < -0.1 < 0.1 < change.max()
    assert 0.6 < (change.abs() < 1e-4).float().mean() < 0.99


def test_a_shadow_dims_a_part_of_the_picture_and_keeps_its_colours():
    image = picture()
    passed = draws(transforms.RandomShadow(), image) / image
    assert passed.max() < 1.0001
    shaded = (passed < 0.9).float().mean((1, 2, 3))
    assert 0.15 < shaded.median() < 0.5
    assert passed.std(1).mean() < 0.01
    assert passed.diff().abs().amax((1, 2, 3)).median() > 0.1


@pytest.mark.parametrize("name", ["camera", "lighting", "faults", "spots", "low_light"])
def test_augmentation_takes_each_probability(name):
    none = dict.fromkeys(["camera", "lighting", "faults", "spots", "low_light"], 0)
    image = picture()
    assert not changed(draws(transforms.Augmentation(**none), image), image).any()
    only = transforms.Augmentation(**none | {name: 1})
    assert changed(draws(only, image), image).float().mean() > 0.65


def test_some_nights_have_lamps():
    results = draws(transforms.RandomNight(), torch.zeros(3, 48, 48))
    assert 0.2 < (results.amax((1, 2, 3)) > 0.5).float().mean() < 0.6


def test_low_light_leaves_few_levels_clipped_at_0_with_noise_in_each_channel():
    ramp = torch.linspace(0, 1, 96).expand(3, 96, 96)
    dark = transforms.LowLight(8, noise=4, cast=0, quality=100)(ramp) * 255
    assert 6 < dark.mean() < 9
    assert (dark - dark.round()).abs().max() < 1e-3
    assert (dark == 0).float().mean() > 0.03
    assert (dark[0] - dark[2]).std() > 0.3


def test_a_night_can_be_one_of_low_light():
    means = draws(transforms.RandomNight(low_light=1), picture()).mean((1, 2, 3)) * 255
    assert 3 < means.min() < means.max() < 32


def test_each_piece_of_a_mask_draws_its_own_fault():
    y = torch.zeros(40, 400).long()
    for left in range(0, 400, 20):
        y[10:19, left + 5 : left + 14] = 1 + left % 3
    y[19:22] = 255
    faults = transforms.RandomMaskFaults(0.3, 0.3, 0.3, distance=1, ignore_index=255)
    image = torch.rand(3, 40, 400)
    same, found = faults(image, tv_tensors.Mask(y))
    assert (same is image, type(found)) == (True, tv_tensors.Mask)
    assert ((found == y) | (found == 0) | (y == 0)).all()
    assert torch.equal(found == 255, y == 255)
    areas = (found[:19] > 0).view(19, 20, 20).sum((0, 2))
    # Dropped, shrunk on three sides, kept, and grown on three sides.
    assert set(areas.tolist()) == {0, 56, 81, 108}


@pytest.mark.parametrize("contrast", [0.01, 0.05])
def test_grain_follows_the_pictures_own_and_adds_no_colour(contrast):
    image = (0.2 * (contrast * torch.randn(1, 40, 40)).exp()).expand(3, -1, -1)
    grains = (draws(transforms.RandomGrain(), image) / image).log()
    assert torch.equal(grains[:, 0], grains[:, 2])
    shares = grains.std((1, 2, 3)) / contrast
    assert 0.1 < shares.min() < 0.4
    assert 1 < shares.max() < 2.5
