import functools
import json
from dataclasses import replace

import numpy as np
import pytest
import skimage.data
import torch
from scipy import stats
from support import close

import lmm_torch
from lmm_torch import data, lip, models, segmentation, vessels


@pytest.fixture(scope="module")
def eye():
    image, target = data.SyntheticVessels(2, 300)[0]
    return image.data, target["label"].data, target["fov"].data


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def disc(size, x, y, radius):
    return torch.hypot(torch.arange(size[1]) - x, torch.arange(size[0])[:, None] - y) <= radius


@pytest.mark.parametrize("surround", [0, 25, 255])
@pytest.mark.parametrize("zoom", [1, 9])
def test_fov_of_a_cut_disc_with_lettering(surround, zoom):
    fov = disc((170 * zoom, 240 * zoom), 110.0 * zoom, 80.0 * zoom, 95 * zoom)
    image = torch.where(fov, torch.tensor([180, 90, 40]).view(3, 1, 1), surround).to(torch.uint8)
    image[:, 100 * zoom : 110 * zoom, 225 * zoom : 235 * zoom] = 128
    estimate = vessels.estimate_fov(image)
    assert dice(estimate, fov) > 0.995
    assert vessels.fit_circle(estimate) == pytest.approx(
        [110 * zoom, 80 * zoom, 95 * zoom], abs=zoom
    )


def test_fov_without_a_surround():
    for picture in (torch.rand(3, 40, 60), torch.ones(1, 1, 1), torch.ones(3, 2, 90)):
        assert vessels.estimate_fov(picture).all()
    assert vessels.fit_circle(torch.ones(40, 60)) == (29.5, 19.5, 30)
    with pytest.raises(ValueError, match="all black"):
        vessels.estimate_fov(torch.zeros(3, 9, 9))


def test_darkening_is_the_papers(eye):
    image, _, fov = eye
    x, y, radius = vessels.fit_circle(fov)
    c = 230 * (1 - np.exp(-4 * np.hypot(np.arange(300) - x, np.arange(300)[:, None] - y) / radius))
    f = 255.0 - image.numpy()
    expected = torch.from_numpy(255 - np.floor(f + c - f * c / 256))
    assert torch.equal(vessels.darken(image, fov), expected.to(torch.uint8))
    deep = vessels.darken((image.int() * 257).to(torch.uint16), fov)
    assert (deep.int() / 257 - expected).abs().max() <= 1
    assert torch.equal(vessels.darken(image, fov, 0), image)


def test_metrics_by_counting():
    score, label, fov = (
        torch.randint(5, (30, 30)).float(),
        torch.rand(30, 30) < 0.3,
        disc((30, 30), 15.0, 15.0, 12),
    )
    found = vessels.metrics(score, score > 2, label, fov)
    for region, inside in (("whole_image", torch.ones_like(fov)), ("fov", fov)):
        s, target = score[inside].numpy(), label[inside].numpy()
        pairs = target.sum() * (~target).sum()
        assert found[region] == pytest.approx(
            {
                "auc": stats.mannwhitneyu(s[target], s[~target]).statistic / pairs,
                "accuracy": ((s > 2) == target).mean(),
                "sensitivity": (s[target] > 2).mean(),
                "specificity": (s[~target] <= 2).mean(),
                "f1": dice(s > 2, target),
            }
        )
    undefined = vessels.metrics(score, score > 2, torch.zeros_like(label), fov)
    assert vessels.mean_metrics([found, undefined])["fov"]["auc"] == found["fov"]["auc"]


def test_probe_segmenter_finds_drawn_vessels_in_any_light(eye):
    image, label, fov = eye
    batch = torch.stack([image, vessels.darken(image, fov)])
    result = vessels.ProbeSegmenter(area=(label.sum() / fov.sum()).item())(batch)
    assert all(part.shape == (2, 300, 300) for part in result)
    assert min(dice(mask, label) for mask in result.mask) > 0.7
    assert 0 <= result.score.min() <= result.score.max() <= 1


def test_orientation_follows_a_line():
    image = torch.full((1, 60, 60), 0.6)
    image[:, 29:32] = 0.45
    segmenter, fov = (
        vessels.ProbeSegmenter(widths_per_diameter=5, orientations=4),
        torch.ones(60, 60),
    )
    assert segmenter(image, fov).orientation[30, 30] % 180 == 0
    assert segmenter(image.mT, fov).orientation[30, 30] % 180 == 90
    assert not segmenter(torch.full((1, 60, 60), 0.6), fov).mask[15:45, 15:45].any()


@pytest.mark.slow
@pytest.mark.parametrize("widths_per_diameter", [7, 3])
def test_fused_vesselness_is_the_reference_one(widths_per_diameter):
    image, fov = torch.rand(3, 45, 71, dtype=torch.float64), torch.ones(45, 71)
    segmenter = vessels.ProbeSegmenter(
        widths_per_diameter=widths_per_diameter, smallest_piece=0, largest_change=9
    )
    fused = segmenter(image, fov)
    with lmm_torch.backend("reference"):
        plain = segmenter(image, fov)
    for pair in zip(fused, plain, strict=True):
        close(*pair, 0)
    close(segmenter.vesselness(image, fov), fused.vesselness, 0)
    darker = lip.to_image(lip.add(lip.from_image(image * 0.8 + 0.2), 200), torch.float64)
    close(segmenter.vesselness(darker, fov), segmenter.vesselness(image * 0.8 + 0.2, fov))


def test_a_width_that_changes_too_much_is_refused(eye):
    image, _, fov = eye
    strict, first = (
        vessels.ProbeSegmenter(**options)(image, fov)
        for options in ({"largest_change": 0}, {"width_ratios": [1]})
    )
    assert all(map(torch.equal, strict, first))
    assert not torch.equal(vessels.ProbeSegmenter(largest_change=9)(image, fov).mask, first.mask)


def test_vesselness_is_differentiable():
    image, segmenter = (
        torch.rand(1, 12, 12).double(),
        vessels.ProbeSegmenter(orientations=4, width_ratios=[1]),
    )
    assert torch.autograd.gradcheck(
        lambda x: segmenter(x, torch.ones(12, 12)).vesselness,
        image.requires_grad_(),
        fast_mode=True,
    )


def test_net_segmenter_follows_the_field_of_view_not_the_pixels(eye):
    image, label, _ = eye
    segmenter = vessels.NetSegmenter(flips=False)
    small = segmenter(image).mask
    large = segmenter(
        torch.nn.functional.interpolate(image[None] / 255, scale_factor=3, mode="bilinear")
    ).mask
    assert large.shape == (1, 900, 900)
    assert dice(small, label) > 0.7
    assert dice(small, large[0, 1::3, 1::3]) > 0.9


@pytest.mark.parametrize(("strength", "f1"), [(0, 0.935), (230, 0.895)])
def test_the_fundus_net_finds_drawn_vessels(strength, f1):
    segmenter = vessels.NetSegmenter(models.shipped("fundus"), flips=False)
    darken = functools.partial(vessels.darken, strength=strength)
    scores = segmentation.evaluate(segmenter, data.SyntheticVessels(1, 400), change=darken)["fov"]
    assert scores["auc"] > 0.995
    assert scores["f1"] > f1
    assert scores["cldice"] > 0.9


def test_the_fundus_net_agrees_with_the_papers_probe_on_a_photograph():
    image = torch.from_numpy(skimage.data.retina()[::2, ::2].copy()).permute(2, 0, 1)
    mask = vessels.NetSegmenter(models.shipped("fundus"), flips=False)(image).mask
    share = (mask.sum() / vessels.estimate_fov(image).sum()).item()
    assert 0.06 < share < 0.15
    assert dice(mask, vessels.ProbeSegmenter(area=share)(image).mask) > 0.78


def test_second_observer(real_data):
    first, second = (data.DRIVE(real_data / "DRIVE", observer=n) for n in (1, 2))
    means = vessels.mean_metrics(
        vessels.metrics(b["label"], b["label"], a["label"], a["fov"])
        for (_, a), (_, b) in zip(first, second, strict=True)
    )["whole_image"]
    assert list(means.values())[1:] == pytest.approx([0.9637, 0.7757, 0.9819, 0.788], abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "paper"),
    [((), (0.9434, 0.9625, 0.7370, 0.9844)), (("--darken",), (0.9197, 0.9547, 0.6664, 0.9826))],
)
def test_the_papers_table(real_data, run, flags, paper):
    with lmm_torch.backend("cpu"):
        status, out, _ = run("evaluate", real_data / "DRIVE", "--model", "probe", "--json", *flags)
    report = json.loads(out)
    assert (status, report["images"]) == (0, 20)
    for ours, theirs, slack in zip(
        report["whole_image"].values(), paper, (0.002, 0.002, 0.01, 0.003), strict=False
    ):
        assert ours == pytest.approx(theirs, abs=slack)


def test_the_fundus_net_draws_vessels_as_wide_as_they_are(real_data):
    image, target = data.open_dataset(real_data / "samples/CHASE_DB1")[0]
    label = target["label"].data.bool()
    with lmm_torch.backend("cpu"):
        mask = vessels.NetSegmenter(models.shipped("fundus"), flips=False)(image).mask
    assert dice(mask, label) > 0.75
    assert 0.8 < mask.sum() / label.sum() < 1.25


def test_estimated_fov_is_the_published_one(real_data):
    for dataset in (
        data.DRIVE(real_data / "DRIVE", "training"),
        data.HRF(real_data / "samples/HRF"),
    ):
        image, target = dataset[0]
        assert dice(vessels.estimate_fov(image), target["fov"]) > 0.99
        assert dice(vessels.estimate_fov(vessels.darken(image)), target["fov"]) > 0.99


def test_the_fundus_net_takes_two_views_which_give_what_four_do(tmp_path):
    image, target = data.SyntheticVessels(1, 200)[0]
    models.save(models.shipped("fundus"), tmp_path / "net")
    trained, masks = models.load(tmp_path / "net"), []
    all_four = replace(trained, framing=vessels.FundusFraming(800))
    for model, count in ((trained, 2), (all_four, 4)):
        seen = []
        with model.net.register_forward_hook(lambda *_, seen=seen: seen.append(1)):
            masks.append(vessels.NetSegmenter(model, fov_diameter=600)(image, target["fov"]).mask)
        assert len(seen) == count
    assert masks[0].any()
    assert (masks[0] != masks[1]).float().mean() < 0.005
