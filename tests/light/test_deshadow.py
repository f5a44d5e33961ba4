"""Deshadow, on drawn pages whose light is known."""

import pytest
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
    ground = torch.full((1, 240, 240), 0.6)
    ground[..., 100:126] = 0.2
    assert light.Deshadow()(ground).min() > 0.5
    close(light.Deshadow(radius=16)(ground), ground, 0.01)
    with pytest.raises(ValueError, match="at most"):
        light.Deshadow(radius=10_000)
