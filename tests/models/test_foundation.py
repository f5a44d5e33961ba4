import copy
import math

import pytest
import torch

from lmm_torch import models, segmentation
from lmm_torch.models._windows import WINDOW, in_windows

pytest.importorskip("timm")


def tiny(in_channels=3, classes=1, **options):
    torch.manual_seed(0)
    return models.FoundationNet(in_channels, classes, "test_vit", False, **options).eval()


def scene(channels, height, width):
    torch.manual_seed(1)
    blotches = torch.rand(1, channels, height // 12 + 2, width // 12 + 2)
    smooth = torch.nn.functional.interpolate(blotches, (height, width), mode="bilinear")
    return 0.3 + 0.6 * smooth + 0.02 * torch.rand(1, 1, height, width)


@pytest.mark.parametrize("size", [(1, 1), (WINDOW, WINDOW + 1), (5, 131), (89, 97)])
def test_windows_are_bounded_and_give_a_pointwise_function_its_own_result(size):
    cells = torch.rand(2, 3, *size, dtype=torch.float64)
    sides = []

    def function(window):
        sides.extend(window.shape[-2:])
        return window[:, :2] ** 2

    torch.testing.assert_close(in_windows(function, cells), cells[:, :2] ** 2)
    assert max(sides) <= WINDOW


def test_windows_that_disagree_fade_into_each_other():
    ramp = torch.arange(88.0).expand(1, 1, 2, 88)
    found = in_windows(lambda window: window[..., :1].expand_as(window), ramp)[0, 0, 0]
    assert (found[0], found[-1]) == (0, 40)
    assert found.diff().min() >= -1e-4
    assert found.diff().max() <= 40 / 8


@pytest.mark.parametrize(("channels", "classes"), [(1, 1), (3, 2), (3, 4), (5, 3)])
@pytest.mark.parametrize("size", [(1, 1), (21, 34)])
def test_it_takes_any_bands_classes_and_size(channels, classes, size):
    logits = tiny(channels, classes)(scene(channels, *size))
    assert logits.shape == (1, classes, *size)
    assert logits.isfinite().all()


@pytest.mark.parametrize("band", range(5))
def test_the_encoder_sees_each_band(band):
    net = tiny(5, 3)
    image = scene(5, 16, 16)
    changed = image.clone()
    changed[:, band] = image[:, band].flip(-1)
    assert (net.encode(image) - net.encode(changed)).abs().max() > 0.01


@pytest.mark.parametrize("classes", [1, 4])
def test_a_tenth_of_the_exposure_gives_nearly_the_same_logits(classes):
    net = tiny(classes=classes)
    image = scene(3, 48, 64)
    bright = net(image)
    dark = net(image / 10)
    assert (dark - bright).abs().mean() < 0.1 * bright.std((2, 3)).mean()


def test_a_black_picture_gives_numbers():
    assert tiny()(torch.zeros(1, 3, 20, 20)).isfinite().all()


@pytest.mark.parametrize("size", [(20, 30), (9, 110)])
def test_kept_features_give_the_same_logits(size):
    net = tiny(cell=2)
    image = scene(3, *size)
    features = net.encode(image)
    assert features.shape[-2:] == tuple(math.ceil(length / 2) for length in size)
    torch.testing.assert_close(net(image, features), net(image), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="features must be"):
        net(image, features[..., 1:])


@pytest.mark.parametrize("classes", [1, 3])
def test_a_plain_loop_trains_all_but_the_encoder(classes):
    net = tiny(classes=classes).train()
    net(scene(3, 40, 40)).square().mean().backward()
    for name, weight in net.named_parameters():
        assert (weight.grad is None) == name.startswith("encoder."), name
    assert not any(part.training for part in net.encoder.modules())


def test_a_copy_has_a_head_of_its_own():
    net = tiny(detail=False)
    image = scene(3, 16, 16)
    twin = copy.deepcopy(net)
    expected = net(image)
    torch.nn.init.zeros_(net.projection.weight)
    torch.testing.assert_close(twin(image), expected)


@pytest.mark.parametrize(("side", "cell"), [(20, 4), (277, 8), (512, 12), (4000, 16)])
def test_the_cell_follows_the_pictures_unless_it_is_given(side, cell):
    nets = [tiny(detail=False), tiny(detail=False, cell=7)]
    for net in nets:
        net.adapt_to_pictures(side)
    assert [net.cell for net in nets] == [cell, 7]


def test_its_file_opens_without_a_download(tmp_path, monkeypatch):
    net = tiny()
    net.adapt_to_pictures(500)
    net.adapt_to(7.0)
    models.save(net, tmp_path / "net.safetensors")
    monkeypatch.setattr("timm.models._builder.load_pretrained", None)
    image = scene(3, 30, 40)
    torch.testing.assert_close(models.load(tmp_path / "net.safetensors").net(image), net(image))


def test_a_convolutional_encoder_is_refused():
    with pytest.raises(ValueError, match="no plain vision transformer"):
        models.FoundationNet(encoder="resnet18", pretrained=False)


@pytest.mark.parametrize(("classes", "cell"), [(1, 6), (3, 4)])
def test_tiles_give_the_whole_picture_and_encode_it_once(classes, cell):
    net = tiny(classes=classes, cell=cell)
    image = scene(3, 37, 701)[0]
    trained = models.Trained(net, upright=True)
    tokens = []
    net.encoder.register_forward_hook(lambda _, __, found: tokens.append(found[:, 0].numel()))
    whole = segmentation.Segmenter(trained, tile=None)(image)
    at_once = sum(tokens)
    tiled = segmentation.Segmenter(trained, tile=240)(image)
    torch.testing.assert_close(tiled.score, whole.score, atol=1e-4, rtol=0)
    assert sum(tokens) == 2 * at_once


@pytest.mark.slow
def test_its_onnx_file_takes_any_number_of_windows(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    net = tiny(classes=3, cell=4)
    models.export(models.Trained(net), tmp_path / "net.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    for size in [(40, 40), (30, 410), (390, 200)]:
        image = scene(3, *size)
        (found,) = session.run(None, {"image": image.numpy()})
        expected = net(image).softmax(1)
        torch.testing.assert_close(torch.from_numpy(found), expected, atol=2e-3, rtol=0)
