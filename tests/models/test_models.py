import json
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch
from support import close

from lmm_torch import data, light, lip, models, probes, vessels


@pytest.mark.parametrize(
    ("make", "channels", "outputs"),
    [
        (lambda: light.InvariantStem(1, 3), 1, 3),
        (lambda: models.SegmentationNet(), 3, 1),
        (lambda: models.SegmentationNet(5, 4, (4, 8)), 5, 4),
        (lambda: models.SegmentationNet(3, 4, (4,), regional=True), 3, 4),
        (lambda: models.SegmentationNet(3, 4, (8, 4), pointwise=True), 3, 4),
        (lambda: models.WithStem(models.UNet(3, 2, (4, 4))), 3, 2),
        (lambda: models.MorphologicalNet(), 3, 1),
    ],
)
@pytest.mark.parametrize("c", [220, -30])
def test_exposure_changes_nothing_with_random_weights(make, channels, outputs, c):
    net = make().double()
    for parameter in net.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    f = 40 + 200 * torch.rand(2, channels, 21, 30, dtype=torch.float64)
    before, after = (net(lip.to_image(x, torch.float64)) for x in (f, lip.add(f, c)))
    assert before.shape == (2, outputs, 21, 30)
    assert before.std() > 1e-3
    close(after, before, 1e-7)


def test_the_morphological_net_starts_from_the_fixed_probes():
    first = models.MorphologicalNet().detectors[0].probe[:, 1, 0].detach()
    close(first, torch.stack(probes.vessel(11, 20)), 1e-6)


def test_shipped_nets_are_small_and_load_offline():
    net = models.shipped("drive").net
    assert sum(parameter.numel() for parameter in net.parameters()) <= 300_000
    assert not net.training
    assert isinstance(models.shipped("morphological").net, models.MorphologicalNet)
    assert (Path(models.__file__).parent / "vessel_net.safetensors").stat().st_size <= 1_500_000


def test_the_fundus_net_is_small():
    net = models.shipped("fundus").net
    assert sum(parameter.numel() for parameter in net.parameters()) <= 600_000
    assert (Path(models.__file__).parent / "fundus_net.safetensors").stat().st_size <= 2_500_000


@pytest.mark.parametrize(("widths", "pointwise"), [((4, 8), False), ((64, 2), True)])
def test_a_saved_net_comes_back_whole(tmp_path, widths, pointwise):
    net = models.SegmentationNet(1, 2, widths, rates=(2,), pointwise=pointwise).eval()
    image = torch.rand(1, 1, 9, 9)
    models.save(models.Trained(net, 0.3, framing=vessels.FundusFraming(200)), tmp_path / "net")
    loaded = models.load(tmp_path / "net")
    assert (loaded.settings.threshold, loaded.settings.framing.diameter) == (0.3, 200)
    close(loaded.net(image), net(image), 0)
    content = (tmp_path / "net").read_bytes()
    for damaged in (content[:-300], content[:-300] + b"\1" * 300):
        (tmp_path / "net").write_bytes(damaged)
        with pytest.raises(data.FileError, match="net: damaged"):
            models.load(tmp_path / "net")


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({}, "no format version"),
        ({"format_version": "99", "config": "{}"}, "newer"),
        ({"format_version": "1", "config": "{"}, "damaged"),
        *(
            (
                {
                    "format_version": "1",
                    "config": json.dumps(
                        {"architecture": name, "arguments": {}, "threshold": 0.5, "diameter": None}
                    ),
                },
                message,
            )
            for name, message in (("os.system", "unknown"), ("SegmentationNet", "larger net"))
        ),
    ],
)
def test_bad_files(tmp_path, metadata, message):
    safetensors.torch.save_file({"x": torch.zeros(1)}, tmp_path / "bad", metadata)
    with pytest.raises(data.FileError, match=f"bad: .*{message}"):
        models.load(tmp_path / "bad")


def test_classes_and_a_users_own_net_are_stored(tmp_path):
    def build(outputs=3):
        return torch.nn.Sequential(light.InvariantStem(3, 2), torch.nn.Conv2d(2, outputs, 1)).eval()

    net, classes = build(), data.Classes(("#000000", "#ff0000", "#00ff00"), ("#ffffff",))
    models.save(models.Trained(net, classes=classes, upright=True), tmp_path / "net")
    with pytest.raises(data.FileError, match="never runs code"):
        models.load(tmp_path / "net")
    with pytest.raises(data.FileError, match="another net"):
        models.load(tmp_path / "net", build(4))
    loaded = replace(models.load(tmp_path / "net", build()), threshold=0.2)
    image = torch.rand(1, 3, 9, 9)
    assert loaded.settings == models.Settings(threshold=0.2, classes=classes, upright=True)
    close(loaded.net(image), net(image), 0)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("SegmentationNet", {"widths": [6000]}),
        ("SegmentationNet", {"radius": 10**5}),
        ("SegmentationNet", {"widths": [1], "radius": 1, "classes": 10**9}),
        ("MorphologicalNet", {"orientations": 10**8}),
        ("MorphologicalNet", {"orientations": 1000, "widths": [600]}),
        ("SegmentationNet", {"widths": [4000, 4000]}),
        ("SegmentationNet", {"widths": [1] * 40}),
    ],
)
def test_a_small_file_cannot_ask_for_a_huge_net(tmp_path, name, arguments):
    config = {"architecture": name, "arguments": arguments, "threshold": 0.5, "diameter": None}
    metadata = {"format_version": "1", "config": json.dumps(config)}
    safetensors.torch.save_file({"x": torch.zeros(999)}, tmp_path / "bad", metadata)
    with pytest.raises(data.FileError, match="larger net"):
        models.load(tmp_path / "bad")


def test_nets_made_of_our_parts_are_stored_whole(tmp_path):
    net, image = models.WithStem(models.UNet(3, 4, (4, 4))).eval(), torch.rand(1, 3, 9, 9)
    models.save(models.Trained(net), tmp_path / "net")
    close(models.load(tmp_path / "net").net(image), net(image), 0)


def test_the_stem_sees_as_far_as_it_says():
    stem = light.InvariantStem(1, radius=1, rates=(5,))
    image = torch.rand(64, 1, 31, 31, requires_grad=True)
    stem(image)[..., 15, 15].sum().backward()
    seen = image.grad.abs().sum((0, 1)).nonzero()
    assert (seen - 15).abs().max() == stem.reach


def test_the_decoder_uses_every_level():
    features = [torch.rand(2, 4, side, side, requires_grad=True) for side in (8, 4, 2)]
    models.PyramidDecoder([4, 4, 4], 8, 2)(features).square().sum().backward()
    assert all(level.grad.any() for level in features)
