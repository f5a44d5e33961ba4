"""Denoise, on pictures whose noise is known."""

import pytest
import skimage.data
import torch
from support import close

from lmm_torch import data, light, lip


def photograph(name):
    pixels = torch.from_numpy(getattr(skimage.data, name)())
    return pixels.reshape(*pixels.shape[:2], -1).permute(2, 0, 1)[None] / 255


def psnr(found, truth):
    return -10 * (found - truth).square().mean().log10()


def noisy(image, sigma):
    return (image + sigma * torch.randn_like(image)).clamp(0, 1)


@pytest.mark.parametrize("name", ["astronaut", "camera", "chelsea", "grass"])
def test_a_clean_picture_passes(name):
    image = photograph(name)
    assert psnr(light.Denoise()(image), image) > 42


@pytest.mark.parametrize("name", ["astronaut", "camera", "chelsea"])
@pytest.mark.parametrize(("sigma", "gain"), [(0.02, 2), (0.08, 4)])
def test_a_noisy_one_comes_nearer_to_the_truth(name, sigma, gain):
    image = photograph(name)
    given = noisy(image, sigma)
    assert psnr(light.Denoise()(given), image) > psnr(given, image) + gain


@pytest.mark.parametrize("sigma", [0.01, 0.05])
@pytest.mark.parametrize("framed", [False, True])
def test_the_noise_level_is_the_one_that_was_added(sigma, framed):
    image = noisy(torch.linspace(0.3, 0.7, 256).expand(1, 1, 256, 256), sigma)
    if framed:
        image = torch.nn.functional.pad(image, (128,) * 4)
    assert light.noise_level(image)[0, 0].item() == pytest.approx(sigma, rel=0.12)


def test_thin_lines_and_colours_stay_in_the_dark():
    truth = torch.full((1, 3, 128, 128), 0.06)
    truth[..., 100] = 0.02
    truth[:, 0, 32:64, 32:64] = 0.12
    found = light.Denoise()(noisy(truth, 0.01))
    assert found[..., 100].mean() < 0.03
    close(found[0, :, 36:60, 36:60].mean((1, 2)), [0.12, 0.06, 0.06], 0.004)
    assert found[..., 80:, :80].std() < 0.004


def test_the_false_colours_of_a_dark_jpeg_go():
    grey = photograph("gravel").expand(-1, 3, -1, -1) * torch.tensor([1, 1, 0.4]).view(3, 1, 1)
    dark = data.transforms.LowLight(8, noise=1, cast=0, quality=75)(grey)

    def colourfulness(image):
        return light.Relight()(image).std(1).mean()

    assert colourfulness(light.Denoise()(dark)) < 0.5 * colourfulness(dark)


@pytest.mark.parametrize("module", [light.Denoise, light.Deshadow])
def test_it_commutes_with_exposure(module):
    image = noisy(0.3 + 0.3 * photograph("chelsea"), 0.03).double()

    def darker(image):
        return lip.to_image(lip.add(lip.from_image(image), 150), image.dtype)

    close(module()(darker(image)), darker(module()(image)), 1e-6)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("bar", [16, 114])
def test_bars_beside_a_picture_do_not_hide_its_noise(channels, bar):
    image = noisy(torch.linspace(0.3, 0.7, 200).expand(1, channels, 150, 200), 0.03)
    boxed = torch.nn.functional.pad(image, (0, 0, 90, 90), value=bar / 255)
    expected = light.noise_level(image)[0, 0].item()
    assert light.noise_level(boxed)[0, 0].item() == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("sigma", [0, 0.01, 0.03])
@pytest.mark.parametrize(("step", "radius"), [(12, 4), (25, 10)])
def test_crowded_objects_do_not_hide_the_noise_of_a_grey_picture(step, radius, sigma):
    offsets = torch.arange(256) % step - step / 2
    discs = torch.where(torch.hypot(offsets, offsets[:, None]) < radius, 0.25, 0.7)
    found = light.noise_level(noisy(discs[None], sigma))[0, 0].item()
    assert found == pytest.approx(sigma, rel=0.2, abs=1e-4)
