import sys

import pytest
import torch
from support import ROOT, close, python
from torch.nn.utils import prune

from lmm_torch import data, models, nn, segmentation


class Fussy(torch.nn.Conv2d):
    """Takes multiples of 32 only, weighs by a global pool, and answers in a dict."""

    def __init__(self):
        super().__init__(3, 4, 5, padding=2)
        self.pool = torch.nn.AdaptiveAvgPool2d(1)

    def forward(self, x):
        assert x.shape[2] % 32 == x.shape[3] % 32 == 0
        features = super().forward(x)
        return {"out": 9 * (features - self.pool(features * self.pool(features))), "aux": None}


def uneven(*size):
    return torch.rand(3, *size) * torch.linspace(0.05, 1, size[1])


@pytest.mark.parametrize(("classes", "pointwise"), [(1, False), (2, True), (5, False)])
def test_tiles_give_the_untiled_result(classes, pointwise):
    net = models.SegmentationNet(
        3, classes, (4, 4, 4), 2, (2,), regional=True, pointwise=pointwise
    ).double()
    for parameter in net.backbone.parameters():
        parameter.data *= 2
    image, sizes = uneven(151, 170).double(), set()
    whole = segmentation.Segmenter(net, tile=None)(image)
    net.register_forward_pre_hook(lambda _, inputs: sizes.add(inputs[0].shape[-1]))
    tiled = segmentation.Segmenter(net, tile=50)(image)
    assert max(sizes) < 120
    assert whole.score.std() > 1e-3
    close(tiled.score, whole.score, 1e-6)
    assert torch.equal(tiled.mask, whole.mask)
    assert tiled.mask.dtype == (torch.int64 if classes > 2 else torch.bool)


@pytest.mark.parametrize("pruned", [False, True])
def test_a_large_picture_gets_the_nets_own_result_and_leaves_it_as_it_was(pruned, monkeypatch):
    net, image = models.SegmentationNet(3, 1, (4, 4), 1, (1,), regional=True), uneven(720, 720)
    for _ in range(30):
        net(image[None, :, :40, :40])  # Moves the batch norms' statistics.
    if pruned:
        prune.l1_unstructured(net.backbone.entry[0][0], "weight", 0.5)
    keys, expected = list(net.state_dict()), net.eval()(image[None])[0, 0].sigmoid().detach()
    assert expected.std() > 0.01
    norms = []
    batch_norm = torch.nn.functional.batch_norm
    monkeypatch.setattr(
        torch.nn.functional, "batch_norm", lambda *given: norms.append(1) or batch_norm(*given)
    )
    close(segmentation.Segmenter(net, False, tile=300)(image).score, expected, 1e-5)
    assert bool(norms) == pruned  # Otherwise they are folded into the convolutions.
    assert list(net.state_dict()) == keys


def test_anyones_net_is_padded_unwrapped_and_tiled():
    net, image = Fussy(), uneven(64, 1216)
    expected = net(image[None])["out"][0].softmax(0).amax(0).detach()
    close(segmentation.Segmenter(net, False, tile=300)(image).score, expected, 1e-5)
    assert segmentation.Segmenter(net)(uneven(20, 45)).mask.shape == (20, 45)


def test_an_upright_net_is_never_turned_over():
    net, seen, image = torch.nn.Conv2d(3, 1, 1), [], torch.rand(3, 4, 4)
    net.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0]))
    segmentation.Segmenter(models.Trained(net, upright=True))(image)
    close(torch.stack(seen), torch.stack([image, image.flip(2)]), 1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_follows_the_tile(tmp_path):
    data.write_image(torch.full((3, 2500, 2500), 99, dtype=torch.uint8), tmp_path / "x.png")
    models.save(models.Trained(models.SegmentationNet(3, 20, (4,), 1, (1,))), tmp_path / "net")
    words = ("segment", tmp_path / "x.png", "--model", tmp_path / "net", "--out", tmp_path)
    out = python(
        ROOT / "experiments/benchmark/fresh.py", "command", *words, "--no-flips", "--tile", 256
    )
    # Whole, its logits and probabilities alone would take 1000 MB.
    assert float(out.split()[1]) < 900


class Strided(torch.nn.Conv2d):
    def __init__(self):
        super().__init__(3, 4, 4, 4)

    def forward(self, x):
        return {"logits": super().forward(x)}


@pytest.mark.parametrize(
    ("build", "seen"),
    [(Strided, (64, 96)), (Fussy, (64, 96)), (lambda: torch.nn.Conv2d(3, 4, 3, 1, 1), (50, 70))],
)
def test_a_net_runs_once_and_is_padded_only_if_it_must_be(build, seen):
    net, sizes = build(), []
    net.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].shape[2:]))
    assert segmentation.Segmenter(net, flips=False)(uneven(50, 70)).mask.shape == (50, 70)
    assert sizes == [seen]


@pytest.mark.slow
def test_the_general_path_meets_no_fundus_code(shapes, tmp_path):
    models.save(models.Trained(models.UNet(3, 3, (4,))), tmp_path / "net")
    program = f"""
import sys
from lmm_torch.cli import main
model = ["--model", {str(tmp_path / "net")!r}]
assert main(["evaluate", {str(shapes)!r}, *model]) == 0
assert main(["segment", {str(shapes / "val/images")!r}, "--out", {str(tmp_path)!r}, *model]) == 0
print("lmm_torch.vessels" in sys.modules)
"""
    assert python("-c", program).split()[-1] == "False"


def weighted_median(planes):
    """It depends on where each value lies, so it also notices tiles in a wrong order."""
    ramp = torch.linspace(0.5, 1.5, planes.shape[-2:].numel())
    return (planes.flatten(2) * ramp).median(2).values[..., None, None]


class Centred(models.Net):
    in_channels, reach, multiple = 3, 4, 4

    def __init__(self, statistic, cell=1):
        super().__init__()
        self.statistic, self.cell = statistic, cell

    def forward(self, x):
        cells = torch.nn.functional.avg_pool2d(x, self.cell, ceil_mode=True)
        return 9 * (x - self.statistic(cells))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cell", [1, 4])
def test_any_statistic_is_that_of_the_whole_picture(cell):
    net, image = Centred(nn.PictureStatistic(weighted_median), cell), uneven(103, 170)
    whole, tiled = (segmentation.Segmenter(net, tile=n)(image).score for n in (None, 37))
    close(tiled, whole, 1e-6)


@pytest.mark.parametrize("turns", [0, 1])
def test_a_statistic_of_each_tile_gets_a_warning(turns):
    image = uneven(30, 170).rot90(turns, (1, 2))
    with pytest.warns(UserWarning, match="seams may show"):
        segmentation.Segmenter(Centred(weighted_median), tile=40)(image)


@pytest.mark.parametrize("build", [Strided, Fussy])
def test_a_net_that_needs_padding_or_enlarging_is_scored(build):
    net, image = build(), uneven(50, 70)
    label = segmentation.Segmenter(net, flips=False)(image).mask
    label[:25] = (label[:25] + 1) % 4
    assert segmentation.evaluate(net.train(), [(image, label)])["pixel_accuracy"] == 0.5
    (good,) = segmentation.robustness(net, [image], [])
    assert (good.score, net.training) == (1, True)


def test_the_threshold_and_the_region_decide_the_mask():
    image = torch.linspace(0, 1, 12).expand(1, 4, 12)
    region = torch.arange(12).expand(4, 12) < 10
    net = torch.nn.Identity()
    net.gives_logits = True
    found = segmentation.Segmenter(models.Trained(net, 0.6))(image, region)
    close(found.score, image[0].sigmoid() * region, 1e-6)
    assert torch.equal(found.mask, (image[0].sigmoid() > 0.6) & region)


class Squashed(torch.nn.Module):
    """It needs even sides, and marks what is bright."""

    def __init__(self, last):
        super().__init__()
        self.last = last

    def forward(self, image):
        rough = torch.nn.functional.avg_pool2d(image, 4).repeat_interleave(4, 2)
        return self.last(20 * (image - 0.5) + 0 * rough.repeat_interleave(4, 3))


@pytest.mark.parametrize("side", [64, 70])
@pytest.mark.parametrize("last", [torch.sigmoid, torch.positive, lambda x: 1 / (1 + (-x).exp())])
def test_probabilities_and_logits_give_one_mask_on_every_path(last, side):
    label = torch.rand(side, side) > 0.85
    image = label[None].float()
    net = Squashed(last)
    if last is not torch.positive:
        with pytest.raises(ValueError, match="gives_logits"):
            segmentation.evaluate(net, [(image, label)])
        net.gives_logits = False
    assert segmentation.evaluate(net, [(image, label)])["f1"][1] == 1
    assert torch.equal(segmentation.Segmenter(net)(image).mask, label)


@pytest.mark.parametrize("last", [[], [torch.nn.Sigmoid(), torch.nn.Conv2d(1, 1, 1)]])
def test_output_between_0_and_1_is_refused_until_the_net_says_what_it_is(last):
    net = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), *last)
    for parameter in net.parameters():
        torch.nn.init.constant_(parameter, 0.2)
    image = torch.rand(1, 32, 32)
    with pytest.raises(ValueError, match="gives_logits"):
        segmentation.Segmenter(net)(image)
    output = net(image[None])[0, 0].detach()
    for gives_logits, expected in ((True, output.sigmoid()), (False, output)):
        net.gives_logits = gives_logits
        close(segmentation.Segmenter(net)(image).score, expected, 1e-6)


class Centring(torch.nn.Module):
    def forward(self, x):
        return x - x.mean()


@pytest.mark.parametrize("norm", [torch.nn.GroupNorm(1, 1), torch.nn.InstanceNorm2d(1), Centring()])
@pytest.mark.parametrize("size", [(1700, 40), (40, 1700)])
def test_a_net_that_normalises_each_picture_gets_it_whole(norm, size):
    net = torch.nn.Sequential(norm, torch.nn.Conv2d(1, 1, 3, padding=1))
    torch.nn.init.ones_(net[1].weight)
    image = torch.rand(1, *size) * torch.linspace(0, 1, 68000).view(size).sort(0).values
    image = image * torch.linspace(0, 1, size[1])
    expected = net(image[None]).sigmoid()[0, 0].detach()
    close(segmentation.Segmenter(net, flips=False)(image).score, expected, 1e-5)
