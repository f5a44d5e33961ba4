"""Deshadow, on drawn pages whose light is known."""

import pytest
import skimage.data
import torch
from support import close

from lmm_torch import light

ROWS, COLUMNS = torch.meshgrid(torch.arange(240), torch.arange(240), indexing="ij")


def page():
    """Paper with lines of print and a blue figure."""
    sheet = torch.tensor([0.85, 0.82, 0.75]).view(3, 1, 1).repeat(1, 240, 240)
    sheet[:, 150:230:12] *= 0.3
    sheet[:, 30:80, 30:80] *= torch.tensor([0.3, 0.4, 0.8]).view(3, 1, 1)
    return sheet


def shaded(sheet, shadow):
    tint = torch.tensor([0.25, 0.3, 0.4]).view(3, 1, 1)
    return torch.where(shadow, (sheet + 1 / 255) * tint - 1 / 255, sheet)


def test_a_page_in_even_light_stays_with_its_figure():
    close(light.Deshadow()(page()), page(), 0.02)


@pytest.mark.parametrize(
    "shadow",
    [COLUMNS > 130, COLUMNS + ROWS / 3 > 170, (COLUMNS > 120) & (COLUMNS < 160)],
    ids=["straight", "slanted", "stripe"],
)
def test_a_hard_shadow_goes_and_leaves_no_halo(shadow):
    error = (light.Deshadow()(shaded(page(), shadow)) - page()).abs().amax(0)
    assert error.mean() < 0.01
    assert (error > 0.08).float().mean() < 0.003


def test_a_soft_shadow_in_the_middle_goes():
    light_left = 1 - 0.4 * (-((ROWS - 140) ** 2 + (COLUMNS - 150) ** 2) / (2 * 45**2)).exp()
    sheet = torch.full((1, 240, 240), 0.8)
    assert light.Deshadow()(sheet * light_left).std() < 0.25 * (sheet * light_left).std()


def test_a_wider_radius_keeps_wider_cracks():
    background = torch.full((1, 240, 240), 0.6)
    background[..., 100:126] = 0.2
    assert light.Deshadow()(background).min() > 0.5
    close(light.Deshadow(radius=16)(background), background, 0.01)
    with pytest.raises(ValueError, match="at most"):
        light.Deshadow(radius=10_000)


def printed(side, ink=0.1, paper=0.85):
    sheet = torch.full((3, side, side), paper)
    lines = (torch.arange(side) % 24 < 10)[:, None] & (torch.arange(side) % 9 < 2)
    return sheet.masked_fill(lines, ink)


def with_inset(figure):
    sheet = printed(480)
    sheet[:, 110 : 110 + figure.shape[1], 110 : 110 + figure.shape[2]] = figure
    return sheet


PAGES = {
    "a wide figure": with_inset(torch.tensor([0.15, 0.3, 0.7]).view(3, 1, 1).expand(3, 260, 260)),
    "a photograph": with_inset(torch.tensor(skimage.data.chelsea()[:, :300]).movedim(2, 0) / 255),
    "a light photograph": with_inset(torch.tensor(skimage.data.camera()[None, ::2, ::2]) / 255),
    "white on black": printed(480, ink=0.95, paper=0.06),
    "a black banner": torch.cat([printed(480, 0.95, 0.04)[:, :90], printed(480)[:, 90:]], 1),
}


def psnr(found, truth):
    return -10 * (found - truth).square().mean().log10()


@pytest.mark.parametrize("name", PAGES)
def test_a_page_with_no_shadow_comes_back_as_it_is(name):
    assert psnr(light.Deshadow()(PAGES[name]), PAGES[name]) > 40


@pytest.mark.parametrize("name", list(PAGES)[:4])
@pytest.mark.parametrize("edge", [60, 240], ids=["wholly", "partly"])
def test_figures_survive_under_a_shadow(name, edge):
    shadowed = shaded(PAGES[name], torch.arange(480) > edge)
    assert psnr(light.Deshadow()(shadowed), PAGES[name]) > 25


@pytest.mark.parametrize("side", [600, 1500])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_fingers_shadow_goes_whole(side, slope):
    rows, columns = torch.meshgrid(torch.arange(side), torch.arange(side), indexing="ij")
    finger = ((rows - 100 - slope * columns).abs() < 40) & (columns < 0.7 * side)
    found = light.Deshadow()(shaded(printed(side), finger))
    assert (found - printed(side))[:, finger].abs().mean() < 0.02


def test_a_dim_page_of_16_bits_keeps_its_print():
    dim = (printed(240) * torch.where(COLUMNS > 130, 0.3, 1) * 655.35).round().to(torch.uint16)
    assert psnr(100 * light.Deshadow()(dim), printed(240)) > 30
